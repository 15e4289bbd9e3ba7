"""The C loop around an element kernel, which gathers its inputs and scatters its output."""

from __future__ import annotations

from typing import Any, NamedTuple

from bspdefd._blocks.kernels.native import build
from bspdefd._blocks.kernels.operation import address_in

# Printing is slow next to a small solve, so it is done once for each kernel.
_functions: dict[tuple[Any, ...], int] = {}

# n has the output's rows and the entities. Then, for each argument, it has the entities' indices
# into its data, and the rows of its block or the address of its array.
_LOOP = """
OPERATION(entities)
{{
const long count = n[1];
EACH_TILE {{
lanes *restrict out = block[0] + tile * n[0];
{declare}
memset(out, 0, n[0] * sizeof(lanes));
for (long entity = 0; entity < count; entity++) {{
lanes local0[{size}] = {{0}};
{gather}
element({locals});
for (int i = 0; i < {size}; i++) {{
const int32_t row = index0[entity * {size} + i];
{update}
}}
}}
}}
return 0;
}}
"""


class Argument(NamedTuple):
    """Where a kernel finds an argument, of which an entity has ``size`` entries (None: all).

    By its ``kind`` that is the "block" of this ``position``, the operation's "numbers" from that
    position, or an "array".
    """

    kind: str
    position: int
    size: int | None
    dtype: str


def element_loop(kernel: Any, arguments: tuple[Argument, ...], assigns: bool) -> int:
    """Return the address of the ``OPERATION`` that runs one of PyOP2's local kernels."""
    key = (kernel.cache_key, arguments, assigns)
    if key not in _functions:
        source = _source(kernel.code[kernel.name], arguments, assigns)
        _functions[key] = address_in(build(source), "entities")
    return _functions[key]


def _source(kernel: Any, arguments: tuple[Argument, ...], assigns: bool) -> str:
    from bspdefd._blocks.kernels.printer import KernelPrinter, c_type

    declare, gather, varying = [], [], set()
    for k, (parameter, (kind, at, size, dtype)) in enumerate(
        zip(kernel.args, arguments, strict=True)
    ):
        entry, word = "lanes" if kind == "block" else c_type(dtype), f"n[{2 * k + 3}]"
        if kind == "block":
            varying.add(parameter.name)
        if size is not None:
            declare.append(f"const int32_t *index{k} = (const int32_t *)n[{2 * k + 2}];")
        if k == 0:
            continue
        start = {"block": f"block[{at}] + tile * {word}", "numbers": f"c + {at}", "array": word}
        declare.append(f"{entry} *restrict data{k} = ({entry} *)({start[kind]});")
        if size is None:
            gather.append(f"{entry} *local{k} = data{k};")
        else:
            value = f"data{k}[index{k}[entity * {size} + i]]"
            gather.append(f"{entry} local{k}[{size}];")
            gather.append(f"for (int i = 0; i < {size}; i++) local{k}[i] = {value};")
    return KernelPrinter(kernel, varying).function("element") + _LOOP.format(
        declare="\n".join(declare),
        gather="\n".join(gather),
        locals=", ".join(f"local{k}" for k in range(len(arguments))),
        size=arguments[0].size,
        update="if (row >= 0) out[row] = local0[i];" if assigns else "out[row] += local0[i];",
    )
