"""The result of an estimate, and all that can be asked of it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, replace
from math import exp, log, sqrt

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..errors import ConvergenceError, ModelError, warn_accuracy
from ..fem.parameters import Parameters
from ..fem.pointwise import sum_of_squares
from ..files import archive
from ..files.journal import Journal
from ..laplace import formulas
from ..laplace.determinant.eigenvalues import Determinant, require_room
from ..laplace.event import Tail, sign_of
from ..laplace.minimum import Minimum
from ..laplace.settings import Settings
from ..laplace.tube import Tube
from ..models.base import Model, require_model, warn_of_strength
from ..models.dynamic import DynamicModel, Paths, State
from ..models.field_model import FieldModel
from ..models.fingerprint import Fingerprint, take_fingerprint, typical_amplitude
from ..support import checks
from ..support.checks import FilePath
from . import inputs, result_file, trust
from .covariance import Covariance
from .solution import Solution

_NOT_RARE = 1.5  # At this many standard deviations, the Laplace formula errs by 30 % even for a Gaussian.


class Estimate(Solution):
    """The result of `estimate`::

        P ~ sqrt(eps / 2 pi) C exp(-I / eps),    C = (2 I det(Id - A))^(-1/2).

    It is a `Solution` with the spectrum of the projected Hessian A. Probabilities sum over all `instantons`,
    and everything else is of the dominant one.

    Attributes
    ----------
    prefactor : float
        C.
    prefactor_error : float
        Its relative error from the eigenvalues, or the Riccati sweep's modes, that were left out. It covers no other.
    determinant, log_determinant : float
        Of Id - A, for the discrete model.
    step_factor : float
        C is (2 I determinant)^(-1/2) times this. For an SPDE with additive noise it stands for the noise within the
        time steps, and makes C of second order in them. Otherwise it is 1.
    eigenvalues : numpy.ndarray
        Of A, by falling modulus.
    versions : dict
        Of the libraries that computed it.
    """

    def __init__(
        self,
        z: float,
        noise_free_value: float,
        minima: list[Minimum],
        settings: Settings,
        counts: dict[str, int],
        parameters: Parameters | None,
    ) -> None:
        super().__init__(minima[0].instanton, z, noise_free_value, counts, parameters)
        self.minima, self.settings = minima, settings
        curvature = minima[0].curvature
        self.eigenvalues = curvature.values[: settings.eigenvalues].copy()
        self.log_determinant = float(curvature.log_determinant().real)
        self.determinant = exp(min(self.log_determinant, 709))
        self.prefactor, self.prefactor_error = minima[0].prefactor, curvature.remainder.prefactor_error
        self.step_factor = exp(min(curvature.bridge_trace / 2, 709))
        self.versions = result_file.library_versions()
        self.eps = [1.0]
        """The noise strengths that `fenics-ldt show` prints by default."""
        self.fingerprint: Fingerprint | None = None
        self._tube: Tube | None = None

    def with_minima(self, minima: list[Minimum], settings: Settings | None = None) -> "Estimate":
        settings = settings or self.settings
        return Estimate(self.z, self.noise_free_value, minima, settings, self.counts, self.parameters)

    @property
    def tail(self) -> Tail:
        """It is "upper" if the event is F >= z, and "lower" if it is F <= z."""
        return self.settings.tail or ("upper" if self.multiplier > 0 else "lower")

    @property
    def is_complement(self) -> bool:
        """Whether the event holds the noise-free value. The instantons then lead out of it."""
        return sign_of(self.tail) * self.multiplier < 0

    @property
    def instantons(self) -> list["Estimate"]:
        """One estimate for each distinct minimum, by rising rate."""
        return [self.with_minima([minimum]) for minimum in self.minima]

    @property
    def noises(self) -> list[PETSc.Vec]:
        return [minimum.instanton.noise for minimum in self.minima]

    def __str__(self) -> str:
        leading = ", ".join(f"{value:.4g}" for value in self.eigenvalues[:4])
        rows = {
            "event": f"F {'>=' if self.tail == 'upper' else '<='} {self.z:.8g}"
            + (", which holds without noise; the rest is of the other side" if self.is_complement else ""),
            "rate I": f"{self.rate:.6g}",
            "multiplier": f"{self.multiplier:.6g}",
            "determinant": f"{self.determinant:.6g}",
            "prefactor C": f"{self.prefactor:.6g} +- {100 * self.prefactor_error:.2g} %",
            "eigenvalues": f"{leading}{', ...' if len(self.eigenvalues) > 4 else ''} ({len(self.eigenvalues)})",
        }
        if abs(self.step_factor - 1) > 1e-4:
            rows["step factor"] = f"{self.step_factor:.5g}, in C, for the noise within the time steps"
        if len(self.minima) > 1:
            rows["instantons"] = "I = " + ", ".join(f"{each.instanton.rate:.6g}" for each in self.minima)
        # One rank alone may print, so nothing here is collective.
        if (summary := self.minima[0].instanton.inputs) and (len(summary["importance"]) > 1 or self.has_laws):
            rows["inputs"] = inputs.in_words(summary)
        rows["error bar"] = "covers only the eigenvalues that were not computed"
        rows["not checked"] = "the mesh (see ldt.converge); the time step, finite eps and missed instantons (see check)"
        return "\n".join(f"{name:<12} {value}" for name, value in rows.items())

    def __repr__(self) -> str:
        return f"Estimate(z={self.z:.6g}, rate={self.rate:.6g}, prefactor={self.prefactor:.6g})"

    # Probabilities

    def log_probability(self, eps: float = 1.0, method: str = "laplace") -> float:
        """The natural logarithm of `probability`, for the same `eps` and `method`. It cannot underflow."""
        eps, method = checks.positive_number("eps", eps), checks.one_of("method", method, formulas.METHODS)
        warn_of_strength(self.has_laws, eps)
        result, beta = formulas.total_log_probability(self.minima, eps, method), sqrt(2 * self.rate / eps)
        laplace = formulas.total_log_probability(self.minima, eps)
        if beta < _NOT_RARE and (method == "laplace" or result >= 0):
            warn_accuracy(
                f"At eps = {eps:g} the event is only {beta:.2g} standard deviations away, so it is not rare "
                f"and this formula is rough{', and was cut to 1' if result >= 0 else ''}: try "
                "method='hohenbichler', or ldt.monte_carlo."
            )
        elif result >= 0 or (beta >= _NOT_RARE and laplace >= 0):
            warn_accuracy(
                f"At eps = {eps:g} the curvature takes the formulas above 1, so they do not apply"
                f"{', and 1 is returned as a mere bound' if result >= 0 else ''}. Typical noise may lie on the "
                "other side of z from the noise-free value: use ldt.subset_simulation with `tail`."
            )
        return formulas.bounded(result, self.is_complement)

    def probability(self, eps: float = 1.0, method: str = "laplace") -> float:
        """The probability of the event.

        Parameters
        ----------
        eps : float
            The strength of the noise.
        method : {"laplace", "form", "breitung", "hohenbichler", "tvedt"}
            "form" ignores curvature. The others are exact as eps vanishes, and the last two are usually
            closest at moderate eps.

        Returns
        -------
        float
            At most 1. It comes with an `AccuracyWarning` if the formula does not apply, or it underflows.

        Raises
        ------
        ModelError
            If the formula does not exist at this eps.
        """
        return exponential(self.log_probability(eps, method), "log_probability")

    def log_density(self, eps: float = 1.0) -> float:
        """The natural logarithm of `density` at the noise strength `eps`. It cannot underflow."""
        eps = checks.positive_number("eps", eps)
        warn_of_strength(self.has_laws, eps)
        return float(np.logaddexp.reduce([formulas.log_density(minimum, eps) for minimum in self.minima]))

    def density(self, eps: float = 1.0) -> float:
        """The probability density of F at z and the noise strength `eps`: |lambda| P / eps."""
        return exponential(self.log_density(eps), "log_density")

    def check(self, eps: float = 1.0, samples: int = 1000, seed: int = 0) -> trust.Check:
        """Test whether the probability may be trusted at one strength of the noise.

        It compares the formulas, looks at the spectrum, halves the time steps, samples around the instantons,
        and searches for others from samples that owe nothing to them. It does not refine the mesh.
        Any trouble comes with an `AccuracyWarning`.

        Parameters
        ----------
        eps : float
            The strength of the noise.
        samples : int
            For importance sampling, which takes four times as many if they leave it in doubt. The search
            takes about half as many solves.
        seed : int
            Of the samples.

        Returns
        -------
        Check
            True if all is well. It prints its `findings`, and names the failed ones in `troubles`. Its
            `estimate` is this one with any further instantons that it found.
        """
        return trust.check(self, self.model_for("check", Model), eps, samples, seed)

    # The transition tube

    @contextmanager
    def _fluctuations(self, request: str = "covariance") -> Iterator[Tube]:
        with self.at_instanton(request) as model:
            if self._tube is None:
                self._tube = Tube(model, self.minima[0], self.settings.seed, self.settings.eigenvalues is None)
            yield self._tube

    def fluctuation(self, index: int, t: float) -> State:
        """The change of the state along one eigenvector of A.

        Parameters
        ----------
        index : int
            The place in `eigenvalues`.
        t : float
            A time within the model's grid. Between its times, states are interpolated linearly.

        Returns
        -------
        numpy.ndarray or firedrake.Function
            For an SDE and an SPDE.
        """
        if checks.whole_number("index", index, least=0) >= len(self.eigenvalues):
            raise ModelError(f"`index` is {index}, but only {len(self.eigenvalues)} eigenvalues are known.")
        with self.at_instanton("fluctuation") as model:
            vector = self.minima[0].curvature.vectors[int(index)]
            return model.present_state(model.states([model.instant(t)], vector)[0])

    def covariance(self, t: float, s: float | None = None, *, rank: int | None = None) -> np.ndarray | Covariance:
        """Cov(state(t), state(s)) / eps, given the event.

        Parameters
        ----------
        t, s : float
            Times within the model's grid. `s` defaults to `t`.
        rank : int, optional
            Of an SPDE's low-rank `factors`. By default it grows until they hold nearly all the variance.

        Returns
        -------
        numpy.ndarray or Covariance
            A matrix for an SDE, and an operator for an SPDE.
        """
        model: DynamicModel = self.model_for("covariance", DynamicModel)
        first, second = model.instant(t), model.instant(t if s is None else s, "s")
        if isinstance(model, FieldModel):
            rank = None if rank is None else checks.whole_number("rank", rank)
            return Covariance(model, self._fluctuations, first, second, rank)
        with self._fluctuations() as tube:
            return np.column_stack([tube.response(unit, first, second) for unit in np.eye(model.state_size)])

    def variance(self, t: float) -> State:
        """The diagonal of ``covariance(t)``: the width of the tube around the instanton, squared and over eps.

        Parameters
        ----------
        t : float
            A time within the model's grid. Between its times, states are interpolated linearly.

        Returns
        -------
        numpy.ndarray or firedrake.Function
            A Function has its estimated relative error as the attribute `error`.
        """
        if not isinstance(self.model, FieldModel):
            return np.diagonal(np.asarray(self.covariance(t))).copy()
        model = self.model
        with self._fluctuations("variance") as tube:
            modes = tube.modes(model.instant(t), None)
            variance = sum_of_squares(model.space, [model.present_state(each) for each in modes.states + modes.draws])
        variance.error = modes.sampling_error + tube.error
        if modes.sampling_error > 0.05:
            warn_accuracy(f"{modes.missing:.0%} of this variance lies in fine modes and is sampled, so it is rough.")
        return variance

    def modes(self, t: float | None = None, count: int = 4) -> tuple[np.ndarray, list[State]]:
        """The leading eigenpairs of ``covariance(t)``.

        Parameters
        ----------
        t : float, optional
            The default is the final time.
        count : int
            How many. Those without variance are left out.

        Returns
        -------
        variances : numpy.ndarray
            Falling.
        shapes : list of numpy.ndarray or firedrake.Function
            Orthonormal in L2.
        """
        with self._fluctuations("modes") as tube, self.at_instanton("modes") as model:
            modes = tube.modes(model.instant(model.times[-1] if t is None else t), checks.whole_number("count", count))
            kept = modes.variances > 1e-12 * modes.variances.max()
            shapes = [state / sqrt(size) for state, size in zip(modes.states, modes.variances[kept], strict=False)]
            return modes.variances[kept], [model.present_state(shape) for shape in shapes]

    def draw_paths(self, eps: float = 1.0, count: int = 1, seed: int = 0, times: ArrayLike | None = None) -> Paths:
        """Gaussian paths around the instanton, given the event.

        Parameters
        ----------
        eps : float
            The strength of the noise.
        count : int
            How many paths.
        seed : int
            Of the random numbers.
        times : array_like, optional
            The default is the model's grid.

        Returns
        -------
        numpy.ndarray or list of lists of firedrake.Function
            Indexed by path and time.
        """
        spread, seed = sqrt(checks.positive_number("eps", eps)), checks.whole_number("seed", seed, least=0)
        with self._fluctuations("draw_paths") as tube, self.at_instanton("draw_paths") as model:
            instants = model.instants(times)
            model.require_room_for_paths(checks.whole_number("count", count), len(instants), "count")
            centre = np.array(model.states(instants))
            draws = (tube.draw(seed, 10, index) for index in range(checks.whole_number("count", count)))
            return model.present_paths(
                [list(centre + spread * np.array(each)) for each in model.tangents(instants, draws)]
            )

    def extend(self, eigenvalues: int) -> "Estimate":
        """The same estimate with more eigenvalues. Those already known are not computed again.

        Parameters
        ----------
        eigenvalues : int
            Their new count.

        Returns
        -------
        Estimate
            A new one.

        Raises
        ------
        ModelError
            If they do not fit in memory, or one above 1 shows the instanton to be a saddle.
        """
        is_whole = self.minima[0].curvature.remainder.whole_error is not None
        route = "riccati" if is_whole else self.settings.determinant
        settings, minima = replace(self.settings, eigenvalues=eigenvalues, determinant=route), []
        with self.at_instanton("extend", Model) as model:
            require_room(model, settings)
            for minimum in self.minima:
                instanton = minimum.instanton
                model.value(instanton.noise)
                journal = Journal(None, model.layout)
                determinant = Determinant(model, instanton.multiplier, instanton.noise, settings, journal, "")
                determinant.spectrum.values = minimum.curvature.values
                determinant.spectrum.vectors = minimum.curvature.vectors
                if determinant.leading().max(initial=0.0) >= 1:
                    raise ModelError("A further eigenvalue is above 1, so this is a saddle: run ldt.estimate again.")
                minima.append(Minimum(instanton, determinant.finish()))
        return self.with_minima(minima, settings)

    def save(self, path: FilePath) -> None:
        """Write an HDF5 file, which `load` reads on any number of ranks.

        Parameters
        ----------
        path : path
            The file, which is replaced whole. Several jobs or ensemble groups may save to one path.

        Raises
        ------
        StorageError
            If it cannot be written. An earlier file of that name stays intact.
        """
        header: dict[str, object] = {"z": self.z, "noise_free_value": self.noise_free_value, "counts": self.counts}
        options = asdict(self.settings)
        header["determinant"] = options.pop("determinant")
        if not self.is_complement:  # Then the first release can read the file. Else it would take the wrong side.
            del options["tail"]
        with suppress(ModelError, ConvergenceError), self.at_instanton("save", Model) as model:
            # A model that has changed since cannot be asked, but the result is still worth saving.
            inputs.summarise(model, self.minima)
            self.fingerprint = self.fingerprint or take_fingerprint(model, typical_amplitude(self.noise), self.noise)
        header.update(options=options, eps=self.eps, fingerprint=self.fingerprint)
        result_file.write_result(checks.file_path("path", path), header, self.minima, self.model_for("save", Model))

    def write_paraview(self, path: FilePath, times: ArrayLike | None = None, *, variance: bool = False) -> None:
        """Write the instanton for ParaView.

        Parameters
        ----------
        path : path
            A .pvd file. The data go to a folder beside it.
        times : array_like, optional
            The default is about 50 of the model's times.
        variance : bool
            Whether to add `variance` at each time.

        Raises
        ------
        ModelError
            If the model has no mesh, or VTK is not installed.
        StorageError
            If a file cannot be written.
        """
        self._write_fields(path, times, {"variance": self.variance} if variance else {})


def exponential(logarithm: float, alternative: str) -> float:
    if logarithm < log(np.finfo(float).tiny):
        warn_accuracy(f"The result, 1e{logarithm / log(10):.0f}, underflows a float: use `{alternative}`.")
    return exp(logarithm)


def require_estimate(estimate: object) -> None:
    checks.instance("estimate", estimate, Estimate, "the result of ldt.estimate")


def load(path: FilePath, model: Model | None = None) -> Estimate:
    """Read an estimate that `Estimate.save` wrote, with this or any earlier release.

    Parameters
    ----------
    path : path
        The file.
    model : SPDE, SDE, RandomPDE, LimitState or TapedModel, optional
        The model that it was computed with, on any number of ranks. Numbers and probabilities need none,
        but states and further work do.

    Returns
    -------
    Estimate
        With the model, it can do all that a fresh one can.

    Raises
    ------
    ModelError
        If the file is missing, damaged, of a newer format, or of another model.
    """
    path = checks.file_path("path", path)
    if model is not None:
        require_model(model)
    with (
        archive.Reader(path, result_file.KIND, model.comm if model else MPI.COMM_SELF) as file,
        model.session() if model else nullcontext(),
    ):
        record, minima = file.record, result_file.read_minima(file, model)
    settings = Settings(**record["options"], determinant=record.get("determinant", "auto"))
    parameters = model.parameters if model else None
    result = Estimate(record["z"], record["noise_free_value"], minima, settings, record["counts"], parameters)
    result.versions, result.eps, result.fingerprint = record["versions"], record["eps"], record.get("fingerprint")
    return result
