"""FMUs in fmpy, by the names of their variables."""

import tempfile
import zipfile
from pathlib import Path

import fmpy
import numpy as np
from fmpy.simulation import instantiate_fmu
from fmpy.validation import validate_fmu

import symloop as sl

KINDS = ("CoSimulation", "ModelExchange")


def exported(model, folder, **options):
    """Return the path of a valid FMU."""
    path = str(sl.export(model, folder, "fmu", **options)[0])
    assert validate_fmu(path) == []
    return path


def contents_of(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def steps(**changes):
    """Return fmpy's table for inputs that step. Each is ``(before, time, after)``."""
    times = sorted({0.0, 1e9, *(time for _, time, _ in changes.values())})
    rows = [
        (t, *(b if t > at or (t == at and is_after) else a for a, at, b in changes.values()))
        for t in times
        for is_after in ((False, True) if 0 < t < 1e9 else (True,))
    ]
    return np.array(rows, dtype=[(name, float) for name in ("time", *changes)])


def run(path, kind, stop, points=20, **options):
    """Return the results on a regular grid. fmpy's own step is a fiftieth of the run at most."""
    return fmpy.simulate_fmu(
        path,
        stop_time=stop,
        output_interval=stop / points,
        fmi_type=kind,
        record_events=False,
        **options,
    )


def largest_deviation(result, reference, names):
    return max(
        np.abs(result[name] - reference[name]).max() / (np.abs(reference[name]).max() or 1.0)
        for name in names
    )


class Instance:
    """One that is initialised. ``messages`` has what it has logged."""

    def __init__(self, path, kind="CoSimulation", start=0.0, **values):
        self.description = d = fmpy.read_model_description(path)
        self.references = {v.name: v.valueReference for v in d.modelVariables}
        self.is_3, self.time, self.messages = d.fmiVersion == "3.0", start, []
        # A new folder each time: writing over a library that is loaded crashes the process.
        folder = fmpy.extract(path, tempfile.mkdtemp(dir=Path(path).parent))
        self.fmu = instantiate_fmu(folder, d, kind, logger=self._log)
        self.set(**values)
        if self.is_3:
            self.fmu.enterInitializationMode(startTime=start)
        else:
            self.fmu.setupExperiment(startTime=start)
            self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def _log(self, *arguments):
        self.messages.append(arguments[-1].decode())

    def set(self, **values):
        setter = self.fmu.setFloat64 if self.is_3 else self.fmu.setReal
        setter([self.references[name] for name in values], list(values.values()))
        return self

    def __getitem__(self, name):
        if name == "status":
            getter = self.fmu.getInt32 if self.is_3 else self.fmu.getInteger
        else:
            getter = self.fmu.getFloat64 if self.is_3 else self.fmu.getReal
        return getter([self.references[name]])[0]

    def step(self, length):
        self.fmu.doStep(self.time, length)
        self.time += length
        return self

    def slopes(self, rows, columns):
        rows = [self.references[name] for name in rows]
        derivative = self.fmu.getDirectionalDerivative
        return np.transpose([derivative(rows, [self.references[k]], [1.0]) for k in columns])
