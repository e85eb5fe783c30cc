import signal
import threading

import numpy as np
import pytest

from skmvn import GaussianField, log_probability_gradient
from skmvn._core.interrupts import interruptible

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")


@pytest.fixture
def interrupt_after():
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    yield lambda seconds: signal.setitimer(signal.ITIMER_REAL, seconds)
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, previous)


def many_gradients():
    return lambda: log_probability_gradient(0.5 + 0.5 * np.eye(6), upper=np.ones((3000, 6)))


def many_predictions():
    X = np.random.default_rng(0).random((3000, 2))
    params = {"location": 0, "scale": 1, "length_scale": 0.2, "nugget": 0.1}
    field = GaussianField(nu=1.5, params=params, optimizer=None, approximation="vecchia")
    field.fit(X[:400], np.sin(5 * X[:400, 0]))
    return lambda: field.predict(X, return_std=True)


@pytest.mark.parametrize("make", [many_gradients, many_predictions])
def test_ctrl_c_in_compiled_code_is_a_keyboard_interrupt(make, interrupt_after):
    call = make()
    call()
    for delay in np.linspace(0.005, 0.06, 20):
        with pytest.raises(KeyboardInterrupt):
            interrupt_after(delay)
            while True:
                call()


def test_a_gradient_of_many_minutes_is_given_up_and_its_work_ends(interrupt_after):
    cov = 0.5 + 0.5 * np.eye(100)
    log_probability_gradient(cov, upper=1)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        interrupt_after(0.3)
        log_probability_gradient(cov, upper=1, n_samples=2**27)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_other_system_errors_pass():
    with pytest.raises(SystemError, match="real"), interruptible():
        raise SystemError("real") from ValueError()
