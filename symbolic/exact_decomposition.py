"""The Kalman decomposition in exact arithmetic, with the conditions under which it changes."""

from itertools import combinations, islice

import sympy as sp
from sympy.polys.matrices import DomainMatrix

_MOST_MINORS = 500


def exact_structure(*matrices: sp.Matrix) -> dict:
    """Return T, the block form of A, B and C, the block sizes and when a rank drops."""
    exact = [M.applyfunc(lambda e: sp.nsimplify(e, rational=True)) for M in matrices]
    # Anything that is not rational in the symbols, such as exp(-E/T), stands in as one more.
    others = {e for M in exact for e in M.atoms(sp.Function, sp.Pow, sp.NumberSymbol)}
    stand_ins = {e: sp.Dummy() for e in others if not (e.is_Pow and e.exp.is_Integer)}
    exact = [M.xreplace(stand_ins) for M in exact]
    symbols = sorted({s for M in exact for s in M.free_symbols} or {sp.Dummy()}, key=str)
    field = sp.ZZ.frac_field(*symbols)
    A, B, C = (
        DomainMatrix([[field.from_sympy(e) for e in row] for row in M.tolist()], M.shape, field)
        for M in exact
    )

    # Subspaces do not change with a common factor, and polynomials are far quicker than fractions.
    a, b, c = (M.clear_denoms(convert=True)[1] for M in (A, B, C))
    n = A.shape[0]
    reached, shown = _krylov(a, b), _krylov(a.transpose(), c.transpose())
    poles = [
        factor for M in (A, B, C) for factor, _ in M.clear_denoms()[0].element.factor_list()[1]
    ]
    controllable, observable = _basis(reached), _basis(shown)
    first = controllable * _null_space(observable.transpose() * controllable)
    unseen = _null_space(observable.transpose())
    everything = DomainMatrix.eye(n, a.domain).to_dense()
    T, sizes = everything[:, :0], []
    for more in (_basis(first), controllable, _basis(unseen), everything):
        wider = T.hstack(more)
        wider = wider.extract(range(n), wider.rref_den()[2])
        sizes.append(wider.shape[1] - T.shape[1])
        T = wider
    T = T.convert_to(field)
    inverse = T.inv()
    form = {"T": T, "A": inverse * A * T, "B": inverse * B, "C": C * T}
    back = {dummy: e for e, dummy in stand_ins.items()}
    return {
        **{
            k: M.to_Matrix().applyfunc(sp.factor).xreplace(back).as_immutable()
            for k, M in form.items()
        },
        "sizes": tuple(sizes),
        "controllability_drops": _drops(reached, controllable.shape[1], poles, back),
        "observability_drops": _drops(shown, observable.shape[1], poles, back),
    }


def _krylov(A: DomainMatrix, B: DomainMatrix) -> DomainMatrix:
    """Return [B, AB, ...], which is sound here because nothing is rounded."""
    blocks = [B]
    for _ in range(A.shape[0] - 1):
        blocks.append(A * blocks[-1])
    return DomainMatrix.hstack(*blocks)


def _basis(M: DomainMatrix) -> DomainMatrix:
    """Return the simplest basis of the columns."""
    echelon, _, pivots = M.transpose().rref_den()
    n = M.shape[0]
    if len(pivots) == n:
        return DomainMatrix.eye(n, M.domain).to_dense()
    columns = [echelon[i, :].primitive()[1].to_dense().transpose() for i in range(len(pivots))]
    return M[:, :0].to_dense().hstack(*columns)


def _null_space(M: DomainMatrix) -> DomainMatrix:
    if 0 in M.shape:
        return DomainMatrix.eye(M.shape[1], M.domain).to_dense()
    return M.nullspace().transpose().to_dense()


def _drops(M: DomainMatrix, rank: int, poles: list, back: dict) -> tuple[sp.Basic, ...]:
    """Return alternatives under which every minor of the generic rank vanishes.

    ``poles`` are the factors of the denominators, which cannot vanish.
    """
    if rank == 0:
        return ()
    M = M[:, : rank * M.shape[1] // M.shape[0]]  # later blocks add nothing to so small a rank
    choices = (
        (rows, columns)
        for columns in combinations(range(M.shape[1]), rank)
        for rows in combinations(range(M.shape[0]), rank)
    )
    minors, common = set(), M.domain.zero
    for rows, columns in islice(choices, _MOST_MINORS):
        if minor := M.extract(rows, columns).det():
            for pole in poles:
                while not minor.rem(pole):
                    minor = minor.exquo(pole)
            if minor.is_ground:
                return ()
            minors.add(minor)
            common = common.gcd(minor)
    if next(choices, None):
        raise OverflowError("too many minors to state every condition")

    def vanishes(e: sp.Expr) -> sp.Eq:
        return sp.Eq(e.xreplace(back), 0, evaluate=False)

    alternatives = [vanishes(factor.as_expr()) for factor, _ in common.factor_list()[1]]
    rest = [minor.exquo(common) for minor in minors]
    if not any(part.is_ground for part in rest):  # several conditions at once
        basis = sp.groebner([part.as_expr() for part in rest], order="grevlex").exprs
        if basis != [1]:
            alternatives.append(sp.And(*(vanishes(sp.factor(e)) for e in basis)))
    return tuple(alternatives)
