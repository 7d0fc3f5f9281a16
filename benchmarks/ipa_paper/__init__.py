"""The experiments of Sun et al., "Scalable Plug-and-Play ADMM with Convergence Guarantees".

Our optics and some pictures differ from the paper's, so compare gaps and ratios. Strengths and γ
were chosen on a picture of BSDS500, and on none of these.
"""

from collections.abc import Iterator

from benchmarks.harness import Figure
from benchmarks.ipa_paper import few_frames, many_frames, sensing
from benchmarks.pictures import absent


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if not absent("images-grey"):
        for experiment in (sensing, few_frames, many_frames):
            yield from experiment.run()
