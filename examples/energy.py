"""What to build, and how to run it hour by hour, to power three regions for a year.

Each region has a fleet of old fossil plants, and may build wind, sun, gas turbines, batteries and a
line to the next. Emissions are capped. The weather and the plants are made up.

    pip install ".[linopy,plot]" && python examples/energy.py [hours]
"""

import sys

import linopy
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import largeopt as lo

# To build, in € for a MW and a year. A battery holds four hours.
YEARLY_COSTS = {"wind": 120e3, "sun": 45e3, "gas": 50e3, "battery": 60e3, "line": 25e3}
FUEL_COST, EFFICIENCY = 90.0, 0.95  # € for a MWh of gas power; of charging and of discharging
OLD_PLANTS = (50, 300), (30, 90)  # their least and greatest MW, and € for a MWh


def weather(hours, regions):
    rng, time = np.random.default_rng(0), np.arange(hours)[:, None]
    winter, day = np.cos(2 * np.pi * time / 8760), -np.cos(2 * np.pi * time / 24)

    def fronts(duration):
        noise = gaussian_filter(rng.normal(size=(hours, regions)), (duration, 0.7), mode="wrap")
        return noise / noise.std()

    south = np.cos(2 * np.pi * np.arange(regions) / regions)
    fields = {
        "wind": ((6.5 + winter - south + 2.5 * fronts(10)) / 11).clip(0, 1) ** 2,
        "sun": (day - 0.3 * winter).clip(0) * (0.55 + 0.1 * south + 0.12 * fronts(8)).clip(0.1),
        "demand": rng.uniform(3e3, 9e3, regions)
        * (1 + 0.1 * winter + 0.2 * day + 0.03 * fronts(3)),
    }
    coords = [pd.RangeIndex(hours, name="hour"), pd.RangeIndex(regions, name="region")]
    return xr.Dataset({name: xr.DataArray(field, coords) for name, field in fields.items()})


def energy_system(hours=8760, regions=3, plants=13):
    given, model = weather(hours, regions), linopy.Model()
    each_hour, each_region = given.demand.coords, [given.indexes["region"]]
    built = {k: model.add_variables(0, coords=each_region, name=f"built {k}") for k in YEARLY_COSTS}
    wind, sun, gas, charge, discharge, stored = (
        model.add_variables(0, coords=each_hour, name=name)
        for name in ("wind", "sun", "gas", "charge", "discharge", "stored")
    )
    flow = model.add_variables(coords=each_hour, name="flow")

    rng, fleet = np.random.default_rng(1), [*each_region, pd.RangeIndex(plants, name="plant")]
    size, cost = (xr.DataArray(rng.uniform(*r, (regions, plants)), fleet) for r in OLD_PLANTS)
    old = model.add_variables(0, size, [given.indexes["hour"], *fleet], name="old")

    supply = wind + sun + old.sum("plant") + gas + discharge - charge - flow + flow.roll(region=1)
    model.add_constraints(supply == given.demand, name="balance")
    gain = EFFICIENCY * charge - discharge / EFFICIENCY
    model.add_constraints(stored - stored.roll(hour=1) - gain == 0, name="storage")
    for name, (use, most) in {
        "wind": (wind, built["wind"] * given.wind),
        "sun": (sun, built["sun"] * given.sun),
        "gas": (gas, built["gas"]),
        "inverter": (charge + discharge, built["battery"]),
        "cells": (stored, 4 * built["battery"]),
        "export": (flow, built["line"]),
        "import": (-flow, built["line"]),
    }.items():
        model.add_constraints(use - most <= 0, name=f"{name} limit")
    emitted = 0.5 * gas.sum() + ((1.3 - cost / 100) * old).sum()  # tonnes. The cheap are dirty.
    model.add_constraints(emitted <= 0.08 * given.demand.sum(), name="emissions")
    building = sum(cost * built[name].sum() for name, cost in YEARLY_COSTS.items())
    model.add_objective(hours / 8760 * building + FUEL_COST * gas.sum() + (cost * old).sum())
    return model


def draw(model):
    figure, (year, week, prices) = plt.subplots(3, figsize=(9, 7), layout="constrained")
    sources = model.solution[["wind", "sun", "discharge", "old", "gas"]]
    power = sources.sum(["region", "plant"]).to_pandas() / 1e3
    power.columns = ["wind", "sun", "batteries", "old plants", "new gas"]
    style = {
        "kind": "area",
        "color": ["#4c8fc0", "#f2c53d", "#67b279", "#666666", "#9a5b4f"],
        "linewidth": 0,
    }
    daily = power.clip(0).groupby(power.index // 24).mean()
    daily.plot(ax=year, title="Each day's mean", xlabel="day", ylabel="GW", **style)
    first = max(24 * daily["new gas"].idxmax() - 72, 0)
    hardest = power.clip(0).iloc[first : first + 168]
    hardest.plot(ax=week, title="The hardest week", ylabel="GW", legend=False, **style)
    year.legend(ncols=5, loc="lower center")
    prices.semilogy(np.sort(model.constraints["balance"].dual.mean("region"))[::-1].clip(1))
    prices.set(title="Prices, from the duals", xlabel="hours, dearest first", ylabel="€/MWh")
    figure.savefig("energy.png", dpi=90)


if __name__ == "__main__":
    model = energy_system(int(sys.argv[1]) if len(sys.argv) > 1 else 8760)
    result = lo.solve_linopy(model, progress=True).result
    print(result)
    draw(model)
