"""Solves a problem with outages: first without them, then with those that bind, and last with discrete settings."""

from dataclasses import replace

from orpd_hybrid.methods.outcome import Candidate, Reference
from orpd_hybrid.methods.request import Relax, Request, SetSteps
from orpd_hybrid.methods.run import ModelledPoint, Run
from orpd_hybrid.methods.states.contingency_set import ContingencySet, SecureOptimum
from orpd_hybrid.methods.tuning import TUNING
from orpd_hybrid.problem import score_unrounded
from orpd_hybrid.util.arrays import Floats

_NOT_ALL = "Ipopt found no point that survives every outage."
_UNFINISHED = "Ipopt did not finish securing the outages."


def secure_outages(run: Run, request: Request, relax: Relax, set_steps: SetSteps | None) -> Reference:
    """Find the best dispatch that survives every securable outage, and store it as the run's best point.

    Return the optimum of the continuous relaxation with outages. `set_steps` chooses the discrete tap and shunt
    settings. If it is None, only the relaxation is solved.
    """
    states = run.problem.states
    contingencies = ContingencySet(run)
    with run.stage("without outages"):
        intact = run.on_part(contingencies.problem_with([]), run.deadline.share(TUNING.first_step_time_share))
        relaxed, value_without = _without_outages(run, intact, request, relax, set_steps)
    if relaxed.value is None:
        return replace(relaxed, _optimum=None)

    with run.stage("outages") as tally:
        x = states.carried_from(intact.problem.states, relaxed.optimum.controls)
        secure = contingencies.secure(SecureOptimum(intact.problem, relaxed.optimum, x))
        value = _verified_value(run, secure) if secure and not contingencies.insecure else None
        tally.note = f"{len(contingencies.modelled)} of {len(states.outage_conditions)} modelled"
        if secure and value is None:
            tally.ends_at(float(score_unrounded(run.problem, secure.x[None])[0][0]), feasible=False)
        else:
            tally.ends_at(value)
    is_secure_already = run.best.feasible and not contingencies.modelled
    if secure and set_steps and not is_secure_already:
        with run.stage("steps" if run.problem.discrete else "polish"):
            _set_secure_steps(run, request, set_steps, contingencies, secure)
    note = ""
    if value is None:
        note = _NOT_ALL if contingencies.insecure else _UNFINISHED
    return Reference(None, value, note, contingencies.security(value_without))


def _verified_value(run: Run, secure: SecureOptimum) -> float | None:
    """Return pandapower's objective at the continuous optimum with outages, or None if that optimum is infeasible.

    pandapower checks the intact states and the outages in Ipopt's model, and the fast power flow checks the other
    outages. Checking all of them in pandapower takes most of a solve's time, and is done for the final dispatch.
    """
    if score_unrounded(run.problem, secure.x[None], steps=False)[1][0] > 0:
        return None
    x = secure.problem.states.carried_from(run.problem.states, secure.x)
    return run.on_part(secure.problem).verified_value(x)


def _without_outages(
    run: Run, intact: Run, request: Request, relax: Relax, set_steps: SetSteps | None
) -> tuple[Reference, float | None]:
    """Solve the problem without its outages, and return its continuous optimum and its best objective value.

    The cost of security is later reported as the increase over that value.
    """
    states = run.problem.states
    if request.start is not None:
        request = replace(request, start=intact.problem.states.carried_from(states, request.start))
    relaxed = relax(intact, request)
    value = relaxed.value
    if set_steps:
        relaxed = set_steps(intact, request, relaxed)
        verdict = intact.verdict(intact.best.controls)
        value = verdict.value(run.problem.objective_function) if verdict.feasible else None
        x = states.carried_from(intact.problem.states, intact.best.controls)
        run.offer(x)
        run.note_model(_from_part(intact, x))
    run.absorb(intact.stages)
    return relaxed, value


def _set_secure_steps(
    run: Run, request: Request, set_steps: SetSteps, contingencies: ContingencySet, relaxed: SecureOptimum | None
) -> None:
    """Choose discrete tap and shunt settings that survive the outages, and store the best dispatch in the run.

    Each round chooses the settings for the outages in Ipopt's model, and then adjusts the continuous controls for the
    other outages. Another round follows if that adjustment fails or makes the objective noticeably worse.
    """
    searches = 0
    found: list[tuple[Candidate, ModelledPoint]] = []
    while relaxed and searches < TUNING.max_secure_searches:
        part = run.on_part(relaxed.problem)
        set_steps(part, request, Reference(relaxed.optimum, relaxed.optimum.objective))
        run.absorb(part.stages)
        x = run.problem.states.carried_from(part.problem.states, part.best.controls)
        if part.best.feasible:
            if point := _secured_on_steps(contingencies, _from_part(part, x), relaxed):
                candidate = Candidate.best_of(run.problem.evaluate(point.x[None], run.options.evaluator))
                found.append((candidate, point))
                if candidate.objective <= part.best.objective + TUNING.worthwhile_gain * abs(part.best.objective):
                    break
            if found:
                searches += 1
        elif found or run.deadline.passed or not contingencies.give_up_on_steps(x):
            break
        run.offer(x)
        relaxed = None if run.deadline.passed else contingencies.solve_again(x)
    else:
        x = run.best.controls
    if found and contingencies.insecure:
        # The lowest objective wins here. `run.offer` would rank by total violation, which includes the unsecurable
        # outages, and so could prefer a point that violates securable ones.
        run.replace_best(min((candidate for candidate, _ in found), key=lambda each: each.objective))
    else:
        run.offer([x, *(candidate.controls for candidate, _ in found)])
    for _, point in found:
        run.note_model(point)


def _from_part(part: Run, x: Floats) -> ModelledPoint:
    """Return the best point of `part`, a run with fewer outages, together with the Ipopt model that produced it.

    `x` is the same point as a control vector of the full problem.
    """
    modelled = part.modelled_best
    return ModelledPoint(x, part.problem, modelled.optimum if modelled else None)


def _secured_on_steps(
    contingencies: ContingencySet, point: ModelledPoint, relaxed: SecureOptimum
) -> ModelledPoint | None:
    """Adjust the point's continuous controls until it also survives the outages that its Ipopt model lacked.

    The taps and shunts stay fixed. Return None if that fails.
    """
    start = SecureOptimum(point.problem, point.optimum or relaxed.optimum, point.x)
    secure = contingencies.secure(start, on_steps=True)
    if secure is None:
        return None
    optimum = point.optimum if secure.optimum is start.optimum else secure.optimum
    return ModelledPoint(secure.x, secure.problem, optimum)


def polish_securely(run: Run, x: Floats) -> None:
    """Optimise the continuous controls subject to the outages, with the taps and shunts fixed as in x.

    The solution becomes the run's best point if it beats the best so far.
    """
    contingencies = ContingencySet(run)
    start = contingencies.solve([], x, on_steps=True)
    if start and (secure := contingencies.secure(start, on_steps=True)):
        run.offer(secure.x)
        run.note_model(ModelledPoint(secure.x, secure.problem, secure.optimum))
