"""From a seed to an instrument."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.simulator import camera
from benchmarks.simulator.chance import Chance
from benchmarks.simulator.faults import Faults
from benchmarks.simulator.holograms import draw_holograms
from benchmarks.simulator.imperfections import Imperfections
from benchmarks.simulator.instrument import Instrument, Scene
from benchmarks.simulator.led_arrays import draw_led_array
from benchmarks.simulator.patterns import draw_masks, draw_pattern
from benchmarks.simulator.scans import draw_scan

SET_UPS: dict[str, Callable[[Chance, Faults, Imperfections], Scene]] = {
    "far": partial(draw_scan, near=False),
    "near": partial(draw_scan, near=True),
    "leds": draw_led_array,
    "holograms": partial(draw_holograms, stack=False),
    "stack": partial(draw_holograms, stack=True),
    "pattern": draw_pattern,
    "masks": draw_masks,
}
KINDS = tuple(SET_UPS)
# Seeds take turns, so that every twelve in a row have the same mix.
ROTA = (*KINDS, "far", "near", "leds", "stack", "far")


def kind_of(seed: int) -> str:
    """The kind of set-up that a seed gives."""
    return ROTA[seed % len(ROTA)]


def draw(
    seed: int, *, mild: bool = False, calibrated: bool = False, long: bool = False
) -> Instrument:
    """The instrument of a seed. The first two options leave its design and its object as they are.

    Args:
        seed: any whole number from zero.
        mild: add one or two `Imperfections`, which no model in the library holds.
        calibrated: leave out the errors of geometry, gains and dark level, and give the true probe.
            What fails then is not the fault of a search.
        long: give a scan ten times the frames.
    """
    kind = kind_of(seed)
    description: dict[str, Any] = {}
    faults = Faults(seed, description, calibrated)
    imperfections = Imperfections()
    if mild:
        imperfections = Imperfections.draw(Chance(seed, "mild", description), kind == "pattern")
    set_up = SET_UPS[kind]
    if long and kind in ("far", "near"):
        set_up = partial(draw_scan, near=kind == "near", long=True)
    scene = set_up(Chance(seed, "design", description), faults, imperfections)

    light = camera.integrate(scene.light, scene.side, imperfections.blur)
    light *= faults.gains(len(light)) * scene.fields.get("valid", 1)
    chance = Chance(seed, "camera", description)
    # A faint object is exposed for longer: shot noise hides a contrast c below 1/c² photons.
    lit = scene.truth.field[scene.truth.region]
    contrast = np.std(lit) / np.sqrt(np.mean(np.abs(lit) ** 2))
    dose = chance.between("photons per pixel times contrast²", 3e2, 3e4) / contrast**2
    photons = light * dose * scene.lit_pixels / light.sum()
    description["photons per frame"] = float(f"{photons.sum() / len(photons):.3g}")
    counts, dark, saturation = camera.record(chance, faults, photons, imperfections.nonlinearity)

    fields = scene.fields | {"intensity": counts[0] if kind == "pattern" else counts}
    fields |= {} if dark is None else {"dark": dark}
    options = {} if saturation is None else {"saturation": saturation}
    return Instrument(seed, kind, fields, options, scene.truth, scene.determined, description)
