"""The C loop around an element kernel, which gathers its inputs and scatters its output."""

from __future__ import annotations

from typing import Any, NamedTuple

from bspdefd._blocks.kernels.native import build, source_of
from bspdefd._blocks.kernels.operation import address_in

# A kernel with more varying entries than this has chains enough in one tile.
_MOST_FOR_TWO_TILES = 12
# The vectors that an elementary function is to have side by side, and the most on the stack.
_CHAINS, _MOST_ON_STACK = 12, 128
# A batch is unrolled if it has no more statements than this; a longer one only compiles slowly.
_MOST_UNROLLED = 200

_HEAD = """
#define WIDTH {width}
#define BATCH {batch}
#define SIDE_BY_SIDE _Pragma("GCC unroll 2") for (int side = 0; side < WIDTH; side++)
"""
# n has the output's rows and the entities. Then, for each argument, it has the entities' indices
# into its data, and the rows of its block or the address of its array. If two tiles are side by
# side and the group has only one, that one is computed twice; so is the entity that ends a batch.
_LOOP = """
INLINED void visit(const int pass, long first, long tile, const long *restrict n, const double *c,
                   lanes *const *block, const group *g, lanes *restrict stage)
{{
const long second = g->tiles - 1;
lanes *const out[2] = {{block[0] + tile * n[0], block[0] + n[0]}};
{declare}
{unroll} for (int place = 0; place < BATCH; place++) {{
const int is_spare = place && first + place >= n[1];
const long entity = is_spare ? n[1] - 1 : first + place;
if (is_spare && pass == {passes}) break;
lanes local0[{size}][WIDTH] = {{0}};
{gather}
element(pass, stage, place, {locals});
for (int i = 0; i < {size} && pass == {passes}; i++) {{
const int32_t row = index0[entity * {size} + i];
{update} local0[i][side];
}}
}}
}}

OPERATION(entities)
{{
for (long tile = 0; tile < g->tiles; tile += WIDTH) {{
memset(block[0] + tile * n[0], 0, WIDTH * n[0] * sizeof(lanes));
for (long first = 0; first < n[1]; first += BATCH) {{
{stage};
{visits}
}}
}}
return 0;
}}
"""


class Argument(NamedTuple):
    """Where a kernel finds an argument, of which an entity has ``size`` entries.

    By its ``kind`` that is the "block" of this ``position``, the operation's "numbers" from that
    position, or an "array". Unless it is ``indexed``, all entities have the same entries.
    """

    kind: str
    position: int
    size: int
    indexed: bool
    dtype: str


class ElementLoop(NamedTuple):
    """The address of an ``OPERATION``, and the lanes of work that it needs."""

    function: int
    work: int


# Printing is slow next to a small solve, so it is done once for each kernel.
_loops: dict[tuple[object, ...], ElementLoop] = {}


def element_loop(kernel: Any, arguments: tuple[Argument, ...], assigns: bool) -> ElementLoop:
    """Return the loop that runs one of PyOP2's local kernels."""
    key = (kernel.cache_key, arguments, assigns)
    if key not in _loops:
        source, work = _source(kernel.code[kernel.name], arguments, assigns)
        _loops[key] = ElementLoop(address_in(build(source), "entities"), work)
    return _loops[key]


def _source(kernel: Any, arguments: tuple[Argument, ...], assigns: bool) -> tuple[str, int]:
    from bspdefd._blocks.kernels.printer import KernelPrinter

    blocks = {
        p.name: a.size for p, a in zip(kernel.args, arguments, strict=True) if a.kind == "block"
    }
    printer = KernelPrinter(kernel, set(blocks))
    element = printer.function("element")
    width = 2 if sum(blocks.values()) <= _MOST_FOR_TWO_TILES else 1
    fewest = min((site.times for site in printer.sites), default=_CHAINS)
    batch = -(-_CHAINS // (fewest * width))
    staged = batch * width * printer.places
    on_stack = 0 < staged <= _MOST_ON_STACK
    passes, visits = 1 + max((site.depth for site in printer.sites), default=0), []
    for depth in range(1, passes + 1):
        visits.append(f"visit({depth}, first, tile, n, c, block, g, stage);")
        for function, _, offset, count in (site for site in printer.sites if site.depth == depth):
            x, y = (f"stage + {batch * width * at}" for at in (offset, offset + count))
            visits.append(f"all_{function}({batch * count * width}, {x}, {y});")
    declare, gather = zip(*map(_access, range(len(arguments)), arguments), strict=True)
    update = "SIDE_BY_SIDE out[side][row]"
    loop = _LOOP.format(
        declare="\n".join(declare),
        gather="\n".join(gather[1:]),
        locals=", ".join(f"local{k}" for k in range(len(arguments))),
        size=arguments[0].size,
        update=f"if (row >= 0) {update} =" if assigns else f"{update} +=",
        passes=passes,
        unroll='_Pragma("GCC unroll 12")' * (batch * printer.statements <= _MOST_UNROLLED),
        stage=f"lanes stage[{staged}]" if on_stack else "lanes *stage = g->work",
        visits="\n".join(visits),
    )
    head = source_of("functions.c") + _HEAD.format(width=width, batch=batch)
    return head + element + loop, 0 if on_stack else staged


def _access(k: int, argument: Argument) -> tuple[str, str]:
    """Return the C that finds argument ``k``, and that which gathers an entity's entries."""
    from bspdefd._blocks.kernels.printer import c_type

    (kind, at, size, indexed, dtype), word = argument, f"n[{2 * k + 3}]"
    declare = f"const int32_t *index{k} = (const int32_t *)n[{2 * k + 2}];\n" * indexed
    each, entry = f"for (int i = 0; i < {size}; i++)", c_type(dtype)
    index = f"index{k}[entity * {size} + i]" if indexed else "i"
    if kind == "block":
        tiles = f"block[{at}] + tile * {word}, block[{at}] + second * {word}"
        copy = f"SIDE_BY_SIDE local{k}[i][side] = data{k}[side][{index}];"
        declare += f"const lanes *const data{k}[2] = {{{tiles}}};"
        return declare, f"lanes local{k}[{size}][WIDTH];\n{each} {copy}"
    declare += f"{entry} *data{k} = ({entry} *)({f'c + {at}' if kind == 'numbers' else word});"
    if not indexed:
        return declare, f"{entry} *local{k} = data{k};"
    return declare, f"{entry} local{k}[{size}];\n{each} local{k}[i] = data{k}[{index}];"
