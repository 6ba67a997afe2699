"""The `listed` rule: a team is one of the coalitions, and earns its value."""
