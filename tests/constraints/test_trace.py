from sisqo_torch import Constraint, SISQOAdam
from tests.support import Regression, residual


def test_trace_is_accepted_and_nothing_goes_stale():
    problem = Regression("cpu")
    constraint = Constraint(lambda net: residual(net, problem.points), problem.net, trace=True)
    optimizer = SISQOAdam(problem.net.parameters(), constraint)
    problem.train(optimizer, 2)
    problem.points = problem.points + 1
    assert optimizer.restore_feasibility(1e-5).converged and problem.violation() <= 1e-5
