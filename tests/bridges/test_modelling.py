"""PuLP, Pyomo and linopy, each against another solver through the same library."""

import pickle
import subprocess
import sys
import sysconfig

import numpy as np
import pytest

import largeopt as lo

pytest.importorskip("highspy")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

RNG = np.random.default_rng(0)
A, COSTS, POINT = RNG.normal(size=(6, 9)).round(3), RNG.normal(size=9).round(3), RNG.random(9)
SIDES = (A @ POINT).round(3)
EACH_SENSE = pytest.mark.parametrize("sense", ["min", "max"])


def related(i, left):
    return [left <= SIDES[i], left >= SIDES[i], left == SIDES[i]][i % 3]


def combination(weights, variables):
    return sum(float(w) * v for w, v in zip(weights, variables, strict=True))


def in_pulp(sense):
    pulp = pytest.importorskip("pulp")
    problem = pulp.LpProblem("plan", pulp.LpMaximize if sense == "max" else pulp.LpMinimize)
    x = [problem.add_variable(f"x{j}", -1, 2) for j in range(9)]
    problem += combination(COSTS, x) + 7
    for i, row in enumerate(A):
        problem += related(i, combination(row, x))
    return pulp, problem, x


def pulp_answer(problem):
    rows, columns = problem.constraints(), problem.variables()
    values = [v for c in rows for v in (c.pi, c.slack)] + [
        v for x in columns for v in (x.varValue, x.dj)
    ]
    return np.array([problem.status, problem.objective.value(), *values])


@EACH_SENSE
def test_pulp_has_the_signs_of_its_default_solver(sense):
    (pulp, ours, _), (_, theirs, _) = in_pulp(sense), in_pulp(sense)
    assert ours.solve(pickle.loads(pickle.dumps(lo.pulp_solver(timeLimit=60)))) == 1
    theirs.solve(pulp.PULP_CBC_CMD(msg=False))
    assert pulp_answer(ours) == pytest.approx(pulp_answer(theirs), abs=1e-6)
    theirs.solve(pulp.HiGHS(msg=False))  # It gives a maximum's duals the other sign.
    flip = 1 if sense == "min" else -1
    assert [flip * c.pi for c in theirs.constraints()] == pytest.approx(
        [c.pi for c in ours.constraints()]
    )


def test_pulp_statuses_and_integers():
    pulp, problem, x = in_pulp("min")
    assert problem.solve(lo.pulp_solver(time_limit=0)) == pulp.LpStatusNotSolved
    x[0].cat = pulp.LpInteger
    with pytest.raises(ValueError, match=r"integer variable 'x0'.*relax=True"):
        problem.solve(lo.pulp_solver())
    assert problem.solve(lo.pulp_solver(relax=True)) == pulp.LpStatusOptimal
    problem.objective -= problem.add_variable("loose", 0)
    assert problem.solve(lo.pulp_solver(mip=False)) == pulp.LpStatusUnbounded
    problem += x[0] >= 3, "impossible"
    assert problem.solve(lo.pulp_solver(relax=True)) == pulp.LpStatusInfeasible
    assert x[0].varValue is None
    assert "impossible" in problem.solverModel.message


def test_pulp_refuses_an_sos_set():
    _, problem, x = in_pulp("min")
    problem.sos1["pair"] = {x[0]: 1, x[1]: 2}
    with pytest.raises(ValueError, match="SOS set 'pair'"):
        problem.solve(lo.pulp_solver(threads=2))
    problem.solve(lo.pulp_solver(relax=True, method="pdhg").copy())
    assert problem.solverModel.method == "pdhg"


def test_pulp_without_an_objective():
    pulp = pytest.importorskip("pulp")
    problem = pulp.LpProblem()
    problem += (x := problem.add_variable("x")) == 3
    assert (problem.solve(lo.pulp_solver()), x.value()) == (1, 3)


def in_pyomo(sense):
    pyo = pytest.importorskip("pyomo.environ")
    model = pyo.ConcreteModel()
    model.x, model.fixed = pyo.Var(range(9), bounds=(-1, 2)), pyo.Var()
    model.fixed.fix(7)
    x, direction = list(model.x.values()), pyo.maximize if sense == "max" else pyo.minimize
    model.goal = pyo.Objective(expr=combination(COSTS, x) + model.fixed, sense=direction)
    model.rows = pyo.Constraint(range(6), rule=lambda _, i: related(i, combination(A[i], x)))
    model.part = pyo.Block()
    model.part.band = pyo.Constraint(expr=(7.9, x[0] + x[1] + model.fixed, 8.1))
    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return pyo, model


def pyomo_answer(model):
    duals = [model.dual[row] for row in (*model.rows.values(), model.part.band)]
    return [model.goal(), *duals, *(v for x in model.x.values() for v in (x.value, model.rc[x]))]


@EACH_SENSE
@pytest.mark.parametrize("is_quadratic", [False, True])
def test_pyomo_agrees_with_highs(sense, is_quadratic):
    (pyo, ours), (_, later), (_, theirs) = (in_pyomo(sense) for _ in range(3))
    for m in (ours, later, theirs) if is_quadratic else ():
        m.goal.expr += m.goal.sense * ((m.x[0] - 2 * m.x[3]) ** 2 + sum(v**2 for v in m.x.values()))
    pyo.assert_optimal_termination(pyo.SolverFactory("largeopt").solve(ours))
    pyo.SolverFactory("highs").solve(theirs)
    assert pyomo_answer(ours) == pytest.approx(pyomo_answer(theirs), abs=1e-5)
    report = pyo.SolverFactory("largeopt").solve(later, load_solutions=False)
    assert later.x[0].value is None
    later.solutions.load_from(report)
    assert pyomo_answer(later) == pytest.approx(pyomo_answer(ours))


def test_pyomo_statuses_and_refusals():
    pyo, model = in_pyomo("min")
    solver = pyo.SolverFactory("largeopt")

    def condition(**keywords):
        return solver.solve(model, **keywords).solver.termination_condition

    assert condition(timelimit=0) == "maxTimeLimit"
    model.x[0].domain = pyo.Integers
    with pytest.raises(ValueError, match=r"integer variable 'x\[0\]'.*relax=True"):
        condition()
    solver.options["relax"] = True
    assert condition(options={"method": "pdhg"}) == "optimal"
    assert solver.result.method == "pdhg"
    model.fixed.unfix()
    model.part.deactivate()
    assert condition() == "unbounded"
    model.impossible = pyo.Constraint(expr=model.x[0] >= 3)
    assert condition() == "infeasible"
    assert "impossible" in solver.result.message
    model.impossible.set_value(model.x[0] ** 2 <= 3)
    with pytest.raises(ValueError, match="'impossible' is not linear"):
        condition()
    model.other = pyo.Objective(expr=model.x[0])
    with pytest.raises(ValueError, match="several objectives"):
        condition()
    model.choice = pytest.importorskip("pyomo.gdp").Disjunct()
    with pytest.raises(ValueError, match="Disjunct"):
        condition()


def test_pyomo_blocks_abstract_models_and_fixed_variables():
    pyo, model = in_pyomo("min")
    solver = pyo.SolverFactory("largeopt")
    with pytest.raises(TypeError, match="create_instance"):
        solver.solve(pyo.AbstractModel())
    pyo.assert_optimal_termination(solver.solve(model.part, options="maxiter=50"))
    assert 0.9 - 1e-9 <= model.x[0].value + model.x[1].value <= 1.1 + 1e-9
    model.tenth = pyo.Var()
    model.tenth.fix(0.1)
    model.rounded = pyo.Constraint(expr=3 * model.tenth == 0.3)
    pyo.assert_optimal_termination(solver.solve(model))
    model.tenth.fix(0.11)
    assert solver.solve(model).solver.termination_condition == "infeasible"


@pytest.mark.parametrize("imports", ["largeopt, pyomo.environ", "pyomo.environ, largeopt"])
def test_pyomo_knows_us_whichever_is_imported_first(imports):
    pytest.importorskip("pyomo")
    script = f"import {imports}; assert 'largeopt' in pyomo.environ.SolverFactory"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_pyomo_command_finds_us_by_the_entry_point(tmp_path):
    pytest.importorskip("pyomo")
    (tmp_path / "plan.py").write_text(
        "from pyomo.environ import *\nmodel = ConcreteModel()\nmodel.x = Var(bounds=(1.25, 3))\n"
        "model.goal = Objective(expr=2 * model.x)\n"
    )
    command = [f"{sysconfig.get_path('scripts')}/pyomo", "solve", "--solver=largeopt", "--summary"]
    run = subprocess.run([*command, "plan.py"], capture_output=True, text=True, cwd=tmp_path)
    assert "2.5" in run.stdout, run.stdout + run.stderr


def in_linopy(sense, is_quadratic=False):
    linopy, xr = pytest.importorskip("linopy"), pytest.importorskip("xarray")
    model, columns = linopy.Model(), {"j": np.arange(9)}
    model.add_variables(
        0, 1, {"k": [0, 1]}, "masked", mask=xr.DataArray([False, True], {"k": [0, 1]})
    )
    x = model.add_variables(-1, 2, columns, name="x")
    for i, row in enumerate(A):
        model.add_constraints(related(i, (x * xr.DataArray(row, columns)).sum()), name=f"row{i}")
    model.add_constraints(x <= 1.5, name="some", mask=xr.DataArray(np.arange(9) % 2 == 0, columns))
    goal = (x * xr.DataArray(COSTS, columns)).sum() + model.variables["masked"].sum()
    if is_quadratic:
        goal = goal + (x * x).sum() * (1 if sense == "min" else -1)
    model.add_objective(goal, sense=sense)
    return model


@EACH_SENSE
@pytest.mark.parametrize("is_quadratic", [False, True])
def test_linopy_agrees_with_highs(sense, is_quadratic):
    ours, theirs = in_linopy(sense, is_quadratic), in_linopy(sense, is_quadratic)
    solved = lo.solve_linopy(ours)
    assert solved == theirs.solve("highs", io_api="direct", output_flag=False) == ("ok", "optimal")
    assert ours.objective.value == pytest.approx(theirs.objective.value)
    for part in "solution", "dual":
        for name, known in getattr(theirs, part).items():
            np.testing.assert_allclose(getattr(ours, part)[name], known, atol=1e-5)
    costs = theirs.solver_model.getSolution().col_dual[1:]
    np.testing.assert_allclose(solved.reduced_costs["x"], costs, atol=1e-5)


def test_linopy_statuses_and_integers():
    model = in_linopy("min")
    assert lo.solve_linopy(model, time_limit=0) == ("ok", "time_limit")
    switch = model.add_variables(binary=True, name="switch")
    with pytest.raises(ValueError, match=r"binary variable 'switch'.*relax=True"):
        lo.solve_linopy(model)
    model.add_constraints(2 * switch == 1)
    lo.solve_linopy(model, relax=True)
    assert switch.solution == 0.5
    model.objective = model.objective.expression + model.add_variables(name="loose")
    assert lo.solve_linopy(model, relax=True) == ("warning", "unbounded")
    model.add_constraints(switch >= 2, name="impossible")
    assert (solved := lo.solve_linopy(model, relax=True)) == ("warning", "infeasible")
    assert "impossible" in solved.result.message


@pytest.mark.filterwarnings("ignore")
def test_a_pypsa_network_has_its_merit_order_prices():
    network = pytest.importorskip("pypsa").Network()
    network.set_snapshots(range(3))
    network.add("Bus", "town")
    network.add("Load", "homes", bus="town", p_set=[5, 15, 8])
    network.add("Generator", ["coal", "gas"], bus="town", p_nom=10, marginal_cost=[20, 50])
    lo.solve_linopy(network.optimize.create_model())
    network.optimize.assign_solution()
    network.optimize.assign_duals()
    network.optimize.post_processing()
    assert network.generators_t.p["gas"].tolist() == [0, 5, 0]
    assert network.buses_t.marginal_price["town"].tolist() == pytest.approx([20, 50, 20])


@EACH_SENSE
def test_the_files_that_they_write_are_read(tmp_path, sense):
    (_, problem, _), (pyo, model), path = in_pulp(sense), in_pyomo(sense), tmp_path / "model.lp"
    problem.solve(lo.pulp_solver())
    problem.writeLP(path)  # It leaves out the constant.
    assert lo.solve(lo.read_lp(path)).fun + 7 == pytest.approx(problem.objective.value())
    model.goal.expr += model.goal.sense * (model.x[0] - 2 * model.x[3]) ** 2
    pyo.SolverFactory("largeopt").solve(model)
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    assert lo.solve(lo.read_lp(path)).fun == pytest.approx(model.goal())
    lo.solve_linopy(model := in_linopy(sense, True))
    for explicit in False, True:
        model.to_file(path, explicit_coordinate_names=explicit)
        assert lo.solve(lo.read_lp(path)).fun == pytest.approx(model.objective.value)
