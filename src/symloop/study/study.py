"""A study: a plant, a function from plant to controller, scenarios and requirements."""

import os
import runpy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from ..catalogue import SHIPPED, module_of
from ..symbolic.names import Values, listing, nearest
from ..symbolic.support.errors import DataError
from .declaration import Declaration
from .results import Results
from .run import run_study
from .study_design import DesignOutput, design_point


@dataclass(frozen=True, repr=False, eq=False)
class Study(Declaration):
    """A plant, a way to design its controller, and the scenarios and requirements to judge it by.

    This is what ``symloop run`` runs. The design is a function of the plant, so that it can be
    repeated for other parameters. Each argument is kept as an attribute of the same name.

    Parameters
    ----------
    plant
        The model to control.
    design
        Takes the plant, and returns a design, a controller Model, or a list of them to be joined.
    scenarios
        The runs to simulate: one or more, with distinct names.
    requirements
        Limits on the metrics and on the stability margins.
    metrics
        Takes a run and the operating point, and returns numbers by name. The default gives IAE
        and ISE for each output, and effort and time in saturation for each input.
    baselines
        Other design functions to run beside it, by label. None is the open loop, which is the
        default; pass ``{}`` for an unstable plant.
    dt
        The sample time of the exported code. The default is a discrete controller's own, or else
        about a tenth of the closed loop's shortest time constant.
    plots
        Takes the design, and returns the report's figures: a list of panels by title.
    columns
        The name of each column, for signal files that have no header.
    name
        The title of the report. The default is the plant's name.
    description
        A paragraph at the top of the report.
    metric_units
        The unit to show beside each of your own metrics, by its name or a pattern such as "IAE_*".

    Raises
    ------
    ModelError
        If an argument is of the wrong kind, two scenarios share a name, or a requirement names a
        scenario or a baseline that the study does not have.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> study = sl.Study(
    ...     sl.Model({x: u - x}, inputs={u: 1}),
    ...     design=lambda plant: sl.place(sl.equilibrium(plant), [-4]),
    ...     scenarios=[sl.Scenario("release", t=10, initial={x: 2})],
    ...     requirements=[sl.Requirement("IAE_x", at_most=0.5, relative_to="open loop")],
    ... )
    >>> study.run().passed
    True
    """

    @staticmethod
    def load(study: str | os.PathLike) -> "Study":
        """Return a shipped study by name, or run a Python file and return its ``study``.

        Parameters
        ----------
        study
            A name that ``symloop list`` prints, or the path of a ``.py`` file.

        Raises
        ------
        DataError
            If there is no such study or Python file, or the file sets no ``study``.
        """
        if study in SHIPPED:
            return import_module(module_of(str(study))).study
        if not Path(study).is_file():
            close = nearest(str(study), SHIPPED)
            hint = f"Did you mean {close!r}?" if close else f"The shipped ones: {listing(SHIPPED)}."
            raise DataError(f"there is no study or file named {str(study)!r}. {hint}")
        if Path(study).suffix != ".py":
            raise DataError(f"{study} is not a Python file, so it is not run as a study.")
        variables = runpy.run_path(str(study), run_name="<study>")
        found = variables.get("study")
        if not isinstance(found, Study):
            raise DataError(f"{study} must set a variable: study = symloop.Study(...).")
        return found

    def regenerate(
        self, parameters: Values | None = None, previous: DesignOutput | None = None
    ) -> Any:
        """Return the design for other parameters, with nothing derived or compiled again.

        Parameters
        ----------
        parameters
            New values of the plant's parameters or nominal inputs, by name.
        previous
            An earlier design, from whose operating point the new equilibrium is sought. The
            default is the nominal design.

        Returns
        -------
        Whatever the study's ``design`` function returns.

        Raises
        ------
        ModelError
            If a name or a value in ``parameters`` is not valid.
        DesignError
            If the design fails for these values.
        """
        start = None if previous is None else design_point(previous, self.plant)
        return self.internal.redesign(parameters, start or self.internal.nominal.point).returned

    def run(
        self,
        parameters: Values | None = None,
        *,
        data: Sequence[Values | str | os.PathLike] = (),
        duration: float | None = None,
        against: Results | str | os.PathLike | None = None,
        export: str | Iterable[str] = (),
    ) -> Results:
        """Design, simulate, export, run the exported C in the loop, and judge the requirements.

        Parameters
        ----------
        parameters
            New values of the plant's parameters or nominal inputs, by name.
        data
            Files or sets of signals, run one after another in place of the scenarios' own.
        duration
            How long to run each scenario, in place of its own length.
        against
            An earlier run, or its folder. Its gains are compared with the new ones, and its
            controller is tried on this plant.
        export
            What to write beside C and NumPy code, each into a subfolder of that name: ``"st"``,
            ``"st-single"``, ``"scl"``, ``"scl-single"``, ``"fmu"`` or ``"fmu2"``.

        Returns
        -------
        Results
            A failed requirement is among its ``checks``, and raises nothing.

        Raises
        ------
        ModelError
            If an argument, or what ``design`` or ``metrics`` returns, is not valid.
        DataError
            If a signal file or the earlier run cannot be read.
        DesignError
            If the design fails.
        SimulationError
            If the designed controller does not get through a scenario.
        ExportError
            If code cannot be generated for the controller.

        Warns
        -----
        SymloopWarning
            Once for each of the result's ``notices``, such as a baseline whose run fails.
        """
        return run_study(self, parameters, data, duration, against, export)
