"""A study: a plant, a function from plant to controller, scenarios and requirements."""

import os
import runpy
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from ..catalogue import SHIPPED, module_of
from ..symbolic.names import Values, listing, nearest
from ..symbolic.support.errors import DataError
from .declaration import Declaration
from .results import Results
from .running import run_study
from .study_design import design_point


@dataclass(frozen=True, repr=False, eq=False)
class Study(Declaration):
    """What ``symloop run`` runs.

    Parameters
    ----------
    design
        Takes the plant, and returns a design, a controller Model, or a list of them to be joined.
    metrics
        Takes a run and the operating point, and returns numbers by name. The default gives IAE
        and ISE for each output, and effort and time in saturation for each input.
    baselines
        Other design functions to run beside it, by label. None is the open loop.
    dt
        The sample time of the exported code. The default is short against the loop's poles.
    plots
        Takes the design, and returns the report's figures: a list of panels by title.
    columns
        The name of each column, for signal files that have no header.
    """

    @staticmethod
    def load(study: str | os.PathLike) -> "Study":
        """Return a shipped study by name, or run a Python file and return its ``study``."""
        if study in SHIPPED:
            return import_module(module_of(str(study))).study
        if not Path(study).is_file():
            close = nearest(str(study), SHIPPED)
            hint = f"Did you mean {close!r}?" if close else f"The shipped ones: {listing(SHIPPED)}."
            raise DataError(f"there is no study or file named {str(study)!r}. {hint}")
        if Path(study).suffix != ".py":
            raise DataError(f"{study} is not a Python file, so it is not run as a study.")
        found = runpy.run_path(str(study), run_name="<study>").get("study")
        if not isinstance(found, Study):
            raise DataError(f"{study} must set a variable: study = symloop.Study(...).")
        return found

    def regenerate(self, parameters: Values | None = None, previous: Any = None) -> Any:
        """Return the design for other parameters, with nothing derived or compiled again.

        The equilibrium is sought from that of the ``previous`` design, or of the nominal one.
        """
        found = None if previous is None else design_point(previous, self.plant)
        return self.internal.redesign(parameters, found or self.internal.nominal.point).returned

    def run(
        self,
        parameters: Values | None = None,
        *,
        data: Sequence[Values | str | os.PathLike] = (),
        duration: float | None = None,
        against: Results | str | os.PathLike | None = None,
    ) -> Results:
        """Design, simulate, export, run the exported C in the loop, and judge the requirements.

        ``data`` are files or sets of signals, run one after another in place of the scenarios'
        own. ``against`` is an earlier run, or its folder, whose controller is tried on this plant.
        """
        return run_study(self, parameters, data, duration, against)
