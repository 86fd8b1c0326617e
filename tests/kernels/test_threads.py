import sys
import threading

import pytest

from torch_prime_sr._kernels import threads
from torch_prime_sr._runs.devices import using_threads


@pytest.fixture(params=["torch's threads", "our own"])
def _two_threads(request, monkeypatch):
    if request.param == "our own":
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    with using_threads(2):
        yield


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux is searched.")
def test_the_threads_of_torch_are_found():
    assert threads._openmp_parallel()


@pytest.mark.usefixtures("_two_threads")
def test_each_job_is_done_once_and_two_at_a_time():
    done, meeting = [], threading.Barrier(2, timeout=20)

    def work(job):
        meeting.wait()
        done.append(job)

    threads.share_out(work, list(range(6)))
    assert sorted(done) == list(range(6))


@pytest.mark.usefixtures("_two_threads")
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("in_main", [False, True])
def test_an_error_in_either_thread_reaches_the_caller(error, in_main):
    meeting = threading.Barrier(2, timeout=20)

    def work(_):
        meeting.wait()
        if (threading.current_thread() is threading.main_thread()) == in_main:
            raise error

    with pytest.raises(error):
        threads.share_out(work, [0, 1])
