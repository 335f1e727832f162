"""The constants that trade the methods' run time against the quality of their answers.

"Work" is CPU time in seconds, as `Meter` estimates it from problem sizes and iteration counts. `python -m
bench.ablation` measures the effect of changing a constant.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The size of a problem

    # Up to this many controls and buses, one dense quadratic model approximates the whole problem. It finds better
    # discrete settings than a small model for each group of nearby controls does, but its cost grows much faster.
    max_controls_one_model: int = 250
    max_buses_one_model: int = 700
    # Above this many buses, summed over all states and outages, Ipopt is so slow that it stops at the first feasible
    # candidate on a shortlist of discrete settings. A higher limit tries more settings on large problems.
    max_buses_for_finalists: int = 3000
    # A shunt bank whose step is at least this large is "coarse": its setting is searched together with the taps, and
    # not rounded afterwards. A lower value searches more banks, which takes longer.
    coarse_step_pu: float = 0.005
    # Up to this many taps and large banks are searched in a single branch-and-bound tree. With more, searching small
    # groups of them in turn gives better results.
    max_coarse_at_once: int = 20

    # Ipopt

    # A warm-started Ipopt solve is stopped after this many iterations, and its discrete setting is taken as infeasible.
    # A higher limit rescues some feasible settings, and wastes time on the infeasible ones.
    warm_iterations: int = 80
    # Where the optimum is flat, as the L-index's is, the last 0.01% takes Ipopt most of its iterations on a large grid.
    # So above this many buses, its barrier parameter stays at `flat_barrier`, and a quadratic term with the weight
    # `flat_pull` draws the controls towards their start. Higher values of those two stop sooner, at a worse optimum.
    flat_above_buses: int = 700
    flat_barrier: float = 1e-6
    flat_pull: float = 0.02

    # The work of the search over the steps

    # By default, the search for discrete settings gets `work` seconds of estimated CPU time, plus `work_per_bus` for
    # each bus. More time finds better settings on hard problems.
    work: float = 6.0
    work_per_bus: float = 0.012
    # The stage `icoa` gets this share of the discrete search's estimated CPU time. The stage `neighbourhood`, a
    # large-neighbourhood search, gets the rest.
    icoa_stage_share: float = 0.3
    # ICOA's own evaluations get this share of the time of the stage that runs ICOA. The rest goes to Ipopt and to
    # branch and bound.
    algorithm_share: float = 0.15
    # Finding candidate discrete settings on a quadratic model may take this share of a stage's remaining time. The rest
    # is kept for solving the candidates by Ipopt and combining them with the best solution.
    proposal_share: float = 0.6
    # Under a time limit, a stage searches taps and large banks for this share of the remaining time. The rest is kept
    # for giving the small banks discrete values.
    time_share: float = 0.9
    # A search heuristic is repeated if it lowered the objective by more than this fraction. A lower value searches for
    # longer.
    worthwhile_gain: float = 1e-4
    # Random areas of the grid are re-optimised until this many seconds of estimated CPU time pass without a worthwhile
    # fall in the objective. A higher value finds rarer improvements.
    patience: float = 1.5
    # By default, random areas of the grid are not re-optimised once the best discrete solution's objective is within
    # this fraction of the continuous optimum, since little is left to gain.
    small_gap: float = 3e-3

    # Branch and bound on the local model

    # In one search on a quadratic model, a discrete control may move this many positions up or down. Further from its
    # centre, the model is less accurate.
    reach: int = 2
    # Ipopt solves this many of the candidate settings that an approximate model ranks best. More candidates make up for
    # the model's error, at one solve each.
    finalists: int = 5
    # Ipopt solves a candidate setting only if the quadratic model predicts an objective within this fraction of the
    # best. A higher value sends more candidates to Ipopt.
    model_error: float = 3e-4
    # Branch and bound on a quadratic model may use `tree_nodes` tree nodes for all taps and large banks, or for all
    # small banks. For a small group of controls it may use `nodes_per_control` for each. More nodes find better
    # settings.
    tree_nodes: int = 600
    nodes_per_control: int = 8
    # Electrically close discrete controls are searched together in groups of these sizes. Large grids use only the last
    # size. Larger groups find more changes that help only in combination, but need larger branch-and-bound trees.
    group_sizes: tuple[int, ...] = (4, 7, 12)
    # A random area of the grid that is re-optimised holds one of these fractions of all taps and large banks. Larger
    # areas lead further from the best solution so far.
    region_shares: tuple[float, ...] = (0.15, 0.3, 0.5, 1.0)
    # When ICOA searches a quadratic model, its first population differs from the starting point by at most this
    # fraction of each variable's range. A wider spread explores more, and converges later.
    start_spread: float = 0.2
    # If at most this many controls are scheduled over several states, the search also shifts two controls' schedules at
    # once. The number of such pairs grows with the square of the number of controls.
    max_paired_paths: int = 8

    # Districts

    # The quadratic model of a group of nearby taps and large banks also holds this many of the nearest continuous
    # controls, and as many small banks. More make the model more accurate, and slower.
    district_helpers: int = 50
    # The quadratic model of a group of nearby controls enforces a limit only if the group has this share of the limit's
    # sensitivity to all controls. The high share of the first pass lets a group rely on the rest of the grid to
    # compensate. The low shares of the later passes ensure that predicted improvements hold on the whole grid.
    first_limit_share: float = 0.9
    sweep_limit_shares: tuple[float, ...] = (0.3, 0.1)
    # Ipopt may use this many seconds of estimated CPU time in one pass over a large grid's groups of nearby controls.
    # With more time, fewer groups change between two Ipopt solves.
    sweep_work: float = 3.0
    # The gradient heuristic moves just enough discrete controls at once to reach this share of the fall in the
    # objective predicted for moving all of them. A higher share needs fewer Ipopt solves, but some moves then spoil
    # others.
    slope_share: float = 0.3

    # The dive, the branch and bound on the full model, and valve points

    # The diving heuristic rounds and fixes the discrete controls in at least this many groups. More groups are likelier
    # to stay feasible, at one Ipopt solve each.
    dive_groups: int = 8
    # Coupled operating states and users' formulas get branch and bound on the full AC model up to this many
    # combinations of discrete settings, and this many buses summed over all states and outages. Larger trees seldom
    # finish in the default time.
    max_exhaustive_settings: float = 1e6
    max_exhaustive_buses: int = 200
    # When candidates are enumerated, up to this many are scored by power flows in one batch. A higher limit misses
    # fewer good candidates, and takes longer.
    max_listed: int = 20_000
    # When every discrete setting is scored for a user's formula, each is tried with up to this many values of the
    # continuous controls, and Ipopt then starts from this many of the best settings. More find narrower optima.
    samples_per_setting: int = 100
    settings_polished: int = 10
    # A generator output that ICOA proposes is moved onto a valve point if it is within this fraction of the distance
    # between valve points. A higher value leaves ICOA fewer outputs between valve points to try.
    valve_point_pull: float = 0.3
    # The evaluations for searching valve-point costs are split among this many ICOA runs. More runs are shorter, and
    # miss fewer optima.
    valve_point_searches: int = 3

    # The search for other optima of the relaxation

    # ICOA converges to one local optimum early, so its evaluations are split among up to `far_searches` runs of at
    # least `least_far_budget` each. More runs reach more local optima, but give Ipopt poorer starting points.
    far_searches: int = 8
    least_far_budget: int = 250
    # In the search for further local optima, the ICOA runs get this many seconds of estimated CPU time, and Ipopt gets
    # as many to start from their results. More time finds rarer optima, but slows every solve.
    far_work: float = 0.1
    # Once Ipopt has found a second local optimum from ICOA's results, a third is likely. Ipopt's estimated CPU time for
    # such starts is then raised to this many seconds.
    far_work_among_optima: float = 0.4
    # This is Ipopt's iteration limit when it starts from an ICOA result. A higher limit rescues some poor starts.
    far_iterations: int = 150

    # The relaxation's starting points

    # Only a grid with at most this many buses gets extra Ipopt starting points and an ICOA search for further local
    # optima. A higher limit finds better optima on larger grids, at several solves each.
    max_small_grid_buses: int = 400
    # Coupled operating states get extra Ipopt starting points only up to this many buses, summed over the states. A
    # higher limit finds better local optima on larger problems, at several solves each.
    max_small_model_buses: int = 1000
    # If the objective may have several local optima, Ipopt also starts from this many random points. More starts find
    # rarer optima, at one solve each.
    extra_starts: int = 6
    # Above this many buses, Ipopt skips the second half of its starting points if the first half all reached the same
    # optimum. A higher limit misses fewer local optima.
    max_buses_for_all_starts: int = 150

    # The choice of a few changes or sites

    # The search of all counts together gets this multiple of the discrete search's estimated CPU time, in equal shares.
    # With few counts, each still gets only one share in `least_counts_in_work`.
    choice_work_factor: float = 2.0
    least_counts_in_work: int = 4
    # Ipopt sizes about this many of the choices that a quadratic model proposes, which power flows pick from
    # `screened_per_finalist` times as many. Above `max_buses_for_choice_finalists`, summed over all states and outages,
    # it stops at the first that is no gain.
    choice_finalists: int = 5
    screened_per_finalist: int = 3
    max_buses_for_choice_finalists: int = 1000
    # On a large problem, a count that is far from feasible gets only this share of its time to search the model.
    hopeless_share: float = 0.15
    # If the model's proposals gain nothing on a large problem, power flows try this many of its cheapest options.
    max_probed_on_large_grids: int = 60
    # For one count, the quadratic model is built around a new best choice at most this many times.
    max_choice_rounds: int = 4
    # In the quadratic model, a p.u. of violation costs these multiples of the objective's size. The first keeps to the
    # limits. The others find choices that are infeasible only because the limits are linearised.
    excess_penalties: tuple[float, ...] = (1000.0, 3.0)
    # Every choice of a count is tried if there are at most this many choices of one option less. The first limit is
    # for a count's first search, and the second for its later ones.
    max_bases_tried: tuple[int, int] = (1000, 70)
    # When one option is added to a choice, at most this many options are priced. The bounds seldom leave so many.
    max_additions_priced: int = 40
    # A choice that lacks more options than this gets several at once, which is faster and a little less sparing.
    max_added_singly: int = 4
    # When two options are exchanged at once, this many candidates for the first new one are followed up.
    pair_beam: int = 3
    # ICOA makes this many runs over the choices of a count, with this share of the time for searching the model.
    choice_searches: int = 3
    choice_algorithm_share: float = 0.4
    # With more controls than this that are free in every choice, the quadratic model holds them all at its centre.
    max_free_in_pricing: int = 120
    # These two limit memory: the priced choices that are remembered, and the options in one batch of power flows.
    max_kept_programmes: int = 3000
    options_probed_at_once: int = 200
    # Choices are searched on only so many states that those, times the buses, controls and options, stay below this
    # size. They are searched with at most `max_outages_in_choice` outages.
    max_choice_size: int = 900
    max_outages_in_choice: int = 24
    # Where the search leaves something out, the whole problem is solved for up to this many choices of each count.
    choices_settled: int = 3
    # Beyond the study's limit, the count rises one by one up to `counts_one_by_one`. After `counts_before_giving_up`
    # infeasible counts, Ipopt checks that any number of changes can hold the limits.
    counts_one_by_one: int = 10
    counts_before_giving_up: int = 3
    # The bisection for the fewest changes ends once the counts beyond the limit have taken this multiple of the
    # discrete search's estimated CPU time.
    fewest_work_factor: float = 3.0
    # Where rounding makes a choice on a large grid infeasible, its count grows by this share until the limits hold
    # again. A smaller share may end with fewer changes, after more Ipopt solves.
    mending_share: float = 0.1

    # Time limits

    # A preliminary solve may take this share of a time limit: the continuous optimum with which a metaheuristic is
    # compared, or the solve without outages. A higher share makes it likelier to finish, and leaves the main solve less
    # time.
    first_step_time_share: float = 0.4
    # This share of a time limit is kept for pandapower's final check of the dispatch. With a smaller share, a solve
    # overruns its limit more often.
    verdict_time_share: float = 0.05
    # When operating states are solved one by one, a state may take this multiple of its even share of the remaining
    # time. A higher value helps the hard states, at the expense of the last ones.
    state_time_leeway: float = 3

    # Separate states

    # Independent operating states go to worker processes in chunks of at most this many states and this many buses in
    # all. Larger chunks compile fewer models, but balance the load worse. The chunk size does not depend on the number
    # of workers, so neither does the result.
    max_chunk_states: int = 24
    max_chunk_buses: int = 3000
    # Independent operating states get one worker process for every this many seconds of estimated CPU time. With a
    # lower value, starting the processes costs too much.
    seconds_per_process: float = 8
    # With at most this many independent operating states, every state gets an ICOA search for further local optima. A
    # higher limit finds optima that occur in only one state, but is slower.
    max_searching_states: int = 4
    # ICOA runs in an operating state only if it gets at least this many evaluations there. A shorter run is not worth
    # its overhead.
    least_state_budget: int = 100

    # Outages

    # Outages with violated limits are added to Ipopt's model in rounds: `first_outage_batch` for each state at first,
    # and later up to `max_outage_batch`. Larger batches take fewer rounds, but make larger models. Once the model would
    # hold more than `max_outage_batch` outages, linear programs first predict which outages matter.
    first_outage_batch: int = 4
    max_outage_batch: int = 16
    # The search for discrete settings that are secure against outages runs at most this many times. More runs may lower
    # the cost of security.
    max_secure_searches: int = 3
    # When some outages cannot all be secured together, an outage is suspected first if it has more than this share of
    # the violation, or of the largest multiplier. A higher share gives shorter lists of conflicting outages, but more
    # guesses that Ipopt refutes.
    conflict_share: float = 0.05
    # To predict which outages matter, one linear program is solved for each of these trust-region radii, first towards
    # a secure point and then towards the optimum. More radii make the prediction better and slower.
    triage_feasible_radii_pu: tuple[float, ...] = (0.05, 0.02, 0.01, 0.003)
    triage_optimal_radii_pu: tuple[float, ...] = (0.03, 0.02, 0.01, 0.005, 0.003, 0.001)
    # The screening of outages by linear programs makes at most this many passes over the outages that it could not
    # secure. With more passes, fewer outages are given up as impossible to secure.
    triage_passes: int = 3


TUNING = Tuning()
