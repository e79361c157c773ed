"""The one way that kernels are compiled. XLA's options are passed per call, and no JAX setting is changed."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial, update_wrapper
from typing import Any

import jax
import numpy as np

from jaxmeta.engine.hardware import cores, current_hardware, default_device
from jaxmeta.engine.keeping import helper, store
from jaxmeta.engine.keeping.distributions import packed, unpacked
from jaxmeta.engine.keeping.executables import jax_has_a_cache, kept_executable, load_ahead
from jaxmeta.engine.keeping.naming import name_of
from jaxmeta.engine.numerics.dtypes import is_tracing
from jaxmeta.engine.tracing.meanwhile import do_chores

# On a CPU, the older code generator compiles these kernels in half the time and runs them as fast, and
# plain loops, in the widest vectors, beat the YNNPACK library on arrays that fit in the cache.
COMPILER_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}

# For so little data that compiling takes far longer than running, even at a tenth of the speed.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 4}


def xla_options(more: Mapping[str, Any] | None = None, platform: str | None = None) -> dict[str, Any]:
    """Those of `COMPILER_OPTIONS` and `more` that this version of XLA has. They are all for a CPU."""
    if (platform or default_device().platform) != "cpu":
        return {}
    return dict(_existing(tuple({**COMPILER_OPTIONS, **(more or {})}.items())))


@cache
def _existing(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """XLA lists its options nowhere, so they are tried on a program that does nothing."""
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return () if len(options) < 2 else tuple(one for one in options if _existing((one,)))
    return options


class Kernel:
    """A function of positional arguments that is compiled for each of its static arguments and shapes."""

    def __init__(
        self, function: Callable[..., Any], static: Sequence[int], options: Mapping[str, Any]
    ) -> None:
        update_wrapper(self, function)
        self._function, self._static, self._options = function, tuple(static), options
        self._inner = jax.jit(function, static_argnums=self._static)
        self._outer: dict[tuple[bool, str], Any] = {}

    def __call__(self, *arguments: Any, light: bool = False) -> Any:
        """`light` is for a call with little work to do. Under a caller's `jit`, its options apply."""
        if is_tracing():
            return self._inner(*arguments)
        arguments = self._with_arrays(packed, arguments)
        if name := self._name(arguments, light):
            result = self._kept(name, arguments, light)(*self._arrays(arguments))
        else:
            result = self._jitted(light)(*arguments)
        do_chores()
        return result

    def executable(self, *arguments: Any) -> Callable[..., Any]:
        """Compiled code for such arguments, which takes those that are not static, from any thread."""
        if name := self._name(arguments, False):
            return self._kept(name, arguments, False)
        return self._jitted(False).lower(*arguments).compile()

    def prepare(self, *arguments: Any, light: bool = False) -> None:
        """Have a spare core load or compile the kernel of a later call with such arguments."""
        arguments = self._with_arrays(packed, arguments)
        name = self._name(arguments, light)
        # On an accelerator, a second process would claim memory.
        spare = cores() > 1 and jax.default_backend() == "cpu"
        if name is None:
            return
        if spare and not store.holds(name) and not jax_has_a_cache():
            kernel = self._function, self._static, self._options
            helper.start(name, partial(_keep, kernel, arguments, light, jax.config.values["jax_enable_x64"]))
        load_ahead(name, self._arrays(arguments), [default_device()])

    def _arrays(self, arguments: Sequence[Any]) -> list[Any]:
        return [argument for i, argument in enumerate(arguments) if i not in self._static]

    def _with_arrays(self, change: Callable[[Any], Any], arguments: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(one if i in self._static else change(one) for i, one in enumerate(arguments))

    def _jitted(self, light: bool) -> Any:
        """It takes arguments that are `packed`."""

        def function(*arguments: Any) -> Any:
            return self._function(*self._with_arrays(unpacked, arguments))

        function.__name__ = getattr(self._function, "__name__", "kernel")
        kind = light, default_device().platform
        if kind not in self._outer:
            options = xla_options({**self._options, **(_UNOPTIMISED if light else {})})
            self._outer[kind] = jax.jit(function, static_argnums=self._static, compiler_options=options)
        return self._outer[kind]

    def _name(self, arguments: Sequence[Any], light: bool) -> str | None:
        """None for a call that only `jax.jit` can tell from others."""
        device, (leaves, structure) = default_device(), jax.tree.flatten(self._arrays(arguments))
        settings = jax.config.values
        unusual = settings["jax_disable_jit"] or not jax.sharding.get_abstract_mesh().empty
        if unusual or store.folder() is None or not all(_lies_on(device, leaf) for leaf in leaves):
            return None
        static, kinds = tuple(arguments[i] for i in self._static), tuple(map(jax.typeof, leaves))
        return _call_name(self, light, structure, kinds, device, str((settings, current_hardware())), *static)

    def _kept(self, name: str, arguments: Sequence[Any], light: bool) -> Any:
        def make() -> Any:
            return self._jitted(light).lower(*arguments).compile()

        return kept_executable(name, make, self._arrays(arguments), [default_device()])


@lru_cache(maxsize=256, typed=True)  # a name takes milliseconds, which a loop of short calls would feel
def _call_name(
    kernel: Kernel, light: bool, structure: Any, kinds: Any, device: Any, settings: str, *static: Any
) -> str | None:
    shapes = [(str(kind.dtype), kind.shape, kind.weak_type) for kind in kinds]
    options = {**COMPILER_OPTIONS, **kernel._options}
    return name_of(kernel._function, kernel._static, options, light, static, structure, shapes, device)


def _keep(parts: tuple[Any, ...], arguments: Sequence[Any], light: bool, x64: bool) -> None:
    kernel = Kernel(*parts)
    with jax.enable_x64(x64):
        if name := kernel._name(arguments, light):
            kernel._kept(name, arguments, light)


def _lies_on(device: Any, leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return leaf.devices() == {device} and jax.typeof(leaf).sharding.mesh.empty
    return isinstance(leaf, np.ndarray | np.generic | int | float)


def compiled(
    function: Callable[..., Any],
    static_argnums: int | Sequence[int] = (),
    compiler_options: Mapping[str, Any] | None = None,
) -> Kernel:
    """`jax.jit` with `xla_options`, whose executables are kept on disk for later processes.

    A kept kernel is not traced, so `function` must depend on nothing but its arguments, its closure and
    constants of the source. One that involves a user's function is compiled in each process.
    """
    static = [static_argnums] if isinstance(static_argnums, int) else static_argnums
    return Kernel(function, static, dict(compiler_options or {}))
