"""`Auto`: each sweep is either accelerated prox-gradient steps on all of x, or Newton steps."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import newton, rules, schedule, steps
from jaxadmm._auto.memory import Center, Memory
from jaxadmm._auto.recipe import Recipe
from jaxadmm._core.certificate import Candidate, Reading
from jaxadmm._core.method import Iterate, Method, Pace, Sweep, Update
from jaxadmm._core.rules import first_epoch
from jaxadmm._core.scaling import POWER_STEPS, Rows, normalised_rows
from jaxadmm._core.solution import Resume, Stats
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import select, when
from jaxadmm._util.numerics import norm, positive_or_one


class Auto(Method):
    """The default method: Adapt-ADMM with scaling, eager updates and Newton steps.

    Attributes:
        batching: How `jax.vmap` runs a batch. `"sequential"` solves one instance after another;
            `"lockstep"` advances `lanes` of them together, and refills the lanes that finish.
            `"auto"` is the first on a CPU and the second on accelerators.
        lanes: The instances in flight under `"lockstep"`. `None` chooses from the batch's size.
    """

    _scales_rows: ClassVar[bool] = True
    _patience: ClassVar[int | None] = 5000
    _recipe: ClassVar[Recipe] = Recipe()

    def _rows(self, problem: Problem, dtype: Any) -> Rows:
        return normalised_rows(problem.A, dtype, problem.equalities * self._recipe.orthonormal)

    def _start(self, problem: Problem, rows: Rows, x: Array, warm: Resume | None) -> Iterate:
        side, zero, yes = rows.scale(problem.b), jnp.zeros((), x.dtype), jnp.bool_(True)
        offsets = rows.scaled.apply(x) - side
        size = positive_or_one(jnp.maximum(norm(x), norm(problem.clamp(offsets))))
        multipliers, penalty, longest, plan = jnp.zeros_like(side), zero, self._recipe.longest, None
        if warm is not None:
            multipliers = rows.from_user(warm.multipliers)
            penalty = jnp.where(warm.scaled & (warm.penalty > 0), warm.penalty, 0)
            longest = self._recipe.burst  # one burst finds the subgradient for Newton steps
        if self._recipe.newton and newton.fits(problem):
            plan = schedule.first(problem, self._recipe, x, multipliers, warm is not None)
        memory = Memory(
            glide=steps.at_rest(x, zero + 1),
            goal=steps.Goal(side, zero, yes, 10 * size, jnp.int32(longest)),
            center=Center(zero, x, offsets),
            row_limits=jnp.zeros_like(side),
            scale=zero + jnp.inf,
            measure=yes,
            size=size,
            violation=zero + jnp.inf,
            patience=zero,
            epochs=first_epoch(x),
            schedule=plan,
        )
        # The first sweep measures L, which sets the penalty and the stepsize.
        return Iterate(x, multipliers, penalty, jnp.ones(1, x.dtype), memory)

    def _sweep(self, problem: Problem, rows: Rows, iterate: Iterate, pace: Pace) -> Sweep:
        memory, plan = iterate.memory, iterate.memory.schedule
        if plan is None:
            return self._glide(problem, rows, iterate, pace, jnp.bool_(False))
        active = schedule.newton_now(plan, pace)
        limits = memory.goal.limit, memory.row_limits
        streak = when(active, lambda s: newton.advance(problem, rows, s, *limits), plan.streak)
        memory = memory._replace(schedule=plan._replace(streak=streak, active=active))
        sweep = self._glide(problem, rows, iterate._replace(memory=memory), pace, skip=active)
        return sweep._replace(
            candidate=select(active, streak.candidate, sweep.candidate),
            newton_steps=streak.steps - plan.streak.steps,
        )

    def _glide(
        self, problem: Problem, rows: Rows, iterate: Iterate, pace: Pace, skip: Array
    ) -> Sweep:
        measuring = iterate.memory.measure & ~skip
        iterate = when(measuring, lambda i: rules.measure(problem, self._recipe, i), iterate)
        memory = iterate.memory
        before = memory.glide._replace(done=skip)
        glide = steps.advance(problem, rows, self._recipe, iterate, memory.goal, before, pace.steps)
        multipliers = steps.estimate(problem, rows, iterate, memory.goal.side, glide.x)
        subgradient = (glide.source - glide.x) / glide.step
        candidate = Candidate(glide.x, subgradient, rows.to_user(multipliers), glide.step)
        spent = glide.steps - before.steps + measuring.astype(jnp.int32) * (POWER_STEPS + 1)
        iterate = iterate._replace(memory=memory._replace(glide=glide))
        return Sweep(iterate, candidate, glide.done, spent, jnp.int32(0))

    def _update(
        self, problem: Problem, rows: Rows, sweep: Sweep, reading: Reading, stats: Stats
    ) -> Update:
        iterate, recipe = sweep.iterate, self._recipe
        offsets = rows.scaled.apply(reading.point.x) - iterate.memory.goal.side
        center = Center(reading.value, reading.gradient, offsets)
        update = rules.update(problem, recipe, iterate, reading, center, stats.iterations + 1)
        if iterate.memory.schedule is None:
            return update
        return select(
            iterate.memory.schedule.active,
            schedule.after_newton(problem, rows, recipe, iterate, reading, center),
            schedule.after_steps(recipe, sweep, reading, update),
        )
