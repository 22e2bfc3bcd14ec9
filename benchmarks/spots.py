"""Learning genes from measured spots: accuracy on other sections, false alarms, and the cost of all genes.

python -m benchmarks.spots
"""

import time

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.common import machine, private_cache, spatial_case
from napari_cfm.spots.dependence import Waves, correlations
from napari_cfm.spots.fitting import Ridge
from napari_cfm.spots.learning import ranked
from napari_cfm.spots.sections import describe_sections, measure_all
from napari_cfm.spots.validation import SpotValidator

TRIALS = 2000


def smooth_values(section, blur_um, random):
    """(spots, trials): noise under a Gaussian of this width."""
    positions = section.spots.positions * 0.69
    covariance = np.exp(-np.square(cdist(positions, positions)) / (4 * blur_um**2))
    strengths, waves = np.linalg.eigh(covariance)
    return (waves * np.sqrt(np.maximum(strengths, 0)) @ random.normal(size=(len(positions), TRIALS))).astype(
        np.float32
    )


def accuracy(sections):
    for training, tested in ((["C2"], "C3"), (["C3"], "C2"), (["C2", "C3"], "B4")):
        own, other = [sections[name] for name in training], sections[tested]
        names = own[0].spots.names
        genes = [names[at] for at in np.argsort(-own[0].spots.levels(names).mean(axis=0))[:50]]
        values = np.vstack([each.spots.levels(genes) for each in own])
        groups = np.repeat(np.arange(len(own)), [len(each.spots) for each in own])
        means = {}
        for kind, share in (("features", 1.0), ("colours", 0.01)):
            fit = Ridge(np.vstack([getattr(each.looks, kind) for each in own]), groups, share)
            means[kind] = correlations(
                getattr(other.looks, kind) @ fit.weights(values), other.spots.levels(genes)
            ).mean()
        print(
            f"{' and '.join(training)} to {tested}: mean r {means['features']:.3f}, "
            f"colour alone {means['colours']:.3f}"
        )


def false_alarms(sections):
    random = np.random.default_rng(0)
    validators = {
        names: SpotValidator([sections[name] for name in names])
        for names in (("C2",), ("B4",), ("C2", "C3"), ("C2", "B4"))
    }
    for blur_um in (50, 150, 300, 600, 1200):
        shares = []
        for names, validator in validators.items():
            values = np.vstack([smooth_values(sections[name], blur_um, random) for name in names])
            shares.append(f"{'+'.join(names)} {np.mean(validator.performance(values).p <= 0.05):.1%}")
        pair = [smooth_values(sections["C2"], blur_um, random) for _ in range(2)]
        checked = np.mean(Waves(sections["C2"].spots.positions).products(*pair).p_either_way() <= 0.05)
        print(
            f"Random values, blurred by {blur_um} µm, called predicted: {', '.join(shares)}; "
            f"called related: {checked:.1%}"
        )


def main():
    print(machine())
    start, cases = time.perf_counter(), [spatial_case(name) for name in ("C2", "C3")]
    pair = describe_sections(cases, measure_all(cases))
    shared, start = time.perf_counter() - start, time.perf_counter()
    SpotValidator(pair).performance(np.vstack([each.spots.levels(["CD74"]) for each in pair]))
    one, start = time.perf_counter() - start, time.perf_counter()
    ranking = ranked(pair)
    every = time.perf_counter() - start
    print(ranking.summary(), ranking.frame.head(5).round(3).to_string(), sep="\n")
    print(
        f"Reading and describing {shared:.1f} s; then one gene {one:.2f} s, "
        f"{len(ranking.frame) + ranking.untested:,} "
        f"genes {every:.2f} s: {(shared + every) / (shared + one):.2f} times in all"
    )
    other = [spatial_case("B4")]
    sections = dict(
        zip(("C2", "C3", "B4"), [*pair, *describe_sections(other, measure_all(other))], strict=True)
    )
    accuracy(sections)
    false_alarms(sections)


if __name__ == "__main__":
    with private_cache():
        main()
