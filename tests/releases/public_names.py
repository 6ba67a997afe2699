"""Print the public names of whichever pcsg_jax is imported: a line for each, with its parameters.

`names/VERSION.txt` holds what a release adds to those before it.
"""

import ast
import importlib
import inspect
import textwrap

MODULES = "pcsg_jax", "pcsg_jax.theory", "pcsg_jax.toolkit", "pcsg_jax.sklearn"
MADE_BY_USERS = "Dense", "Estimator", "Fit", "RowSparse", "Setting", "Stage", "Told", "Tuning"


def parameters_of(function):
    """Those that can be passed by position, a star, and the others. "=" marks an optional one."""
    parameters = inspect.signature(inspect.unwrap(function)).parameters.values()
    kinds = inspect.Parameter

    def texts(*wanted):
        chosen = (each for each in parameters if each.kind in wanted and each.name != "self")
        return [each.name + "=" * (each.default is not each.empty) for each in chosen]

    in_order = texts(kinds.POSITIONAL_ONLY, kinds.POSITIONAL_OR_KEYWORD)
    return [*in_order, "*", *texts(kinds.KEYWORD_ONLY)]


def members_of(cls):
    """Methods, properties, fields, and the attributes that its methods set."""
    names = set(getattr(cls, "__dataclass_fields__", ()))
    for base in (base for base in cls.__mro__ if base.__module__.startswith("pcsg_jax")):
        names |= {*vars(base), *getattr(base, "__members__", ())}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_set and getattr(node.value, "id", None) == "self":
                names.add(node.attr)
    return sorted(name for name in names if not name.startswith(("_", "set_")))


def public_names():
    """Each dotted name, with its parameters if it is a function."""
    found = {}

    def note(name, value):
        is_function = callable(value) and inspect.isroutine(inspect.unwrap(value))
        found[name] = parameters_of(value) if is_function else []

    for module_name in MODULES:
        try:
            module = importlib.import_module(module_name)
        except ModuleNotFoundError:
            continue
        for name in module.__all__:
            value, path = getattr(module, name), f"{module_name}.{name}"
            note(path, value)
            if inspect.isclass(value) and value.__module__.startswith("pcsg_jax"):
                for member in members_of(value):
                    note(f"{path}.{member}", getattr(value, member, None))
                if name in MADE_BY_USERS or module_name.endswith("sklearn"):
                    found[path] = parameters_of(value)
    return found


if __name__ == "__main__":
    for name, parameters in public_names().items():
        print(name, *parameters)
