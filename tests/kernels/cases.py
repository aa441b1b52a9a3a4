"""Signals and arguments on which every form of an op must agree."""

import torch
from hypothesis import strategies as st

from doa_torch.functional.dispatch import DEFINITIONS

DTYPES = [
    torch.float32,
    torch.float64,
    torch.float16,
    torch.bfloat16,
    torch.int64,
    torch.int16,
    torch.uint8,
    torch.bool,
]
VIEWS = {
    "plain": lambda x, n: x[: 3 * n].view(3, n),
    "one": lambda x, n: x[1 : n + 1],
    "strided": lambda x, n: x[: 4 * n].view(2, 2 * n)[:, ::2],
    "transposed": lambda x, n: x[: 3 * n].view(n, 3).T,
    "overlapping": lambda x, n: x[: 4 * n].view(2, -1).unfold(-1, n, max(1, n // 3)),
    "expanded": lambda x, n: x[:n].expand(2, 2, n),
    "empty": lambda x, n: x[:0].view(0, n),
}


@st.composite
def signals(draw, shortest, lengths=(0, 1, 60, 63, 64, 65, 130, 700)):
    n_times, generator = (
        shortest + draw(st.sampled_from(lengths)),
        torch.Generator().manual_seed(draw(st.integers(0, 99))),
    )
    noise = (
        torch.randn(4 * n_times + 8, generator=generator).unfold(0, draw(st.sampled_from([1, 9])), 1).sum(-1)
    )
    x = (noise * draw(st.sampled_from([0, 1, 30]))).round().to(draw(st.sampled_from(DTYPES)))
    for value in draw(st.lists(st.sampled_from([torch.nan, torch.inf, -torch.inf, -0.0]), max_size=2)):
        x[draw(st.sampled_from([0, n_times - 1, n_times, n_times + 70])) % len(x)] = (
            value if x.is_floating_point() else 0
        )
    return VIEWS[draw(st.sampled_from(list(VIEWS)))](x, n_times)


@st.composite
def calls(draw, name, **options):
    """The op's arguments. Alphabets may hold symbols that are out of range."""
    if name.startswith("tespar"):
        shape, n_symbols = (
            (draw(st.integers(1, 12)), draw(st.sampled_from([1, 1, 3]))),
            draw(st.integers(1, 6)),
        )
        alphabet = torch.randint(-2, 9, shape, generator=torch.Generator().manual_seed(n_symbols))
        lag = [draw(st.sampled_from([1, 2, 5, 10_000]))] * name.endswith("a_matrix")
        return draw(signals(3, **options)), alphabet, n_symbols, *lag
    if name.startswith("template"):
        order = draw(st.sampled_from([1, 2, 2, 3, 32]))
        return draw(signals(order + 2, **options)), order, draw(st.sampled_from([0.21, 0.77, 3.1]))
    order, delay, scale = (
        draw(st.integers(2, 7)),
        draw(st.sampled_from([1, 1, 2, 70])),
        draw(st.sampled_from([1, 1, 3])),
    )
    if name.startswith("tolerant"):
        return draw(signals(2 * delay + 1, **options)), delay, draw(st.sampled_from([0.5, 1.0, 7.5]))
    if name == "permutation_entropy":
        return draw(signals(((order - 1) * delay + 1) * scale, **options)), order, delay, scale, 0.7
    return draw(signals((order - 1) * delay + 1, **options)), order, delay


def assert_as_defined(op, name, *arguments):
    """Counts are identical. Entropies differ by rounding."""
    tolerance = 2e-5 if "entropy" in name else 0
    torch.testing.assert_close(
        op(*arguments), DEFINITIONS[name](*arguments), equal_nan=True, atol=tolerance, rtol=0
    )
