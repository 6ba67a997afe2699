"""A user's function that draws a design, a truth or noise, with its parameters from the spec."""

from collections.abc import Callable, Mapping
from typing import Any

from pcsg_jax.common.user_code import UserFunction
from pcsg_jax.device.arguments import Static, joined, split_static
from pcsg_jax.device.arrays import pytree, static
from pcsg_jax.model.sampling import Key, plain_key


@pytree
class OwnFunction:
    function: UserFunction = static()
    fixed: Static = static()
    traced: dict[str, Any]

    @classmethod
    def of(cls, function: Callable[..., Any], parameters: Mapping[str, Any]) -> "OwnFunction":
        return cls(UserFunction(function), *split_static(parameters))

    def __call__(self, key: Key, *sizes: int) -> Any:
        return self.function(plain_key(key), *sizes, **joined(self.fixed, self.traced))
