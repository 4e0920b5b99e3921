"""Real processes, killed: a run on this machine, and a worker of a cluster on loopback."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from small_models import HELD, QUICK, TRIAL, choices, logit, training

import bayes_dcdp as dc
from bayes_dcdp.cli import main
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_folder_in_use_is_refused_even_with_restart(data, tmp_path):
    with Checkpoint(tmp_path).held(), pytest.raises(dc.InputError, match="Another run"):
        dc.sample(training(), data, checkpoint=tmp_path, restart=True, **TRIAL)
    with Checkpoint(tmp_path).held():
        assert not (tmp_path / "settings.json").exists()


def begun(folder, seed=1, restart=False):
    store = Checkpoint(folder, restart)
    store.begin({"seed": store.seed(seed)})
    return store


@pytest.mark.parametrize("name", ["chain0.npz", "geometry.npz", "settings.json"])
@pytest.mark.parametrize("damage", ["cut", "emptied", "altered", "lost", "another run's"])
def test_a_damaged_chain_is_dropped_and_other_damage_refused(tmp_path, name, damage):
    (tmp_path / "other").mkdir()
    for store in (begun(tmp_path / "other", seed=2), begun(tmp_path)):
        for part in ("chain0", "chain1", "geometry"):
            store.save(part, {"x": np.arange(500.0)})
    file = tmp_path / name
    whole = file.read_bytes()
    half = len(whole) // 2
    file.write_bytes(
        {
            "cut": whole[:half],
            "altered": whole[:half] + b"\xff" * 4 + whole[half + 4 :],
            "another run's": (tmp_path / "other" / name).read_bytes(),
        }.get(damage, b"")
    )
    if damage == "lost":
        file.unlink()
    if name == "chain0.npz":
        store = begun(tmp_path)
        assert not store.load("chain0") and list(store.load("chain1")) == ["x"]
        return
    with pytest.raises(dc.InputError, match="restart=True"):
        begun(tmp_path)
    assert not begun(tmp_path, restart=True).load("chain1")


@pytest.mark.parametrize("name", ["settings.json", "chain0.npz"])
def test_a_file_of_the_users_is_neither_read_nor_replaced(tmp_path, name):
    (tmp_path / name).write_text('{"seed": 5}')
    with pytest.raises(dc.InputError, match="nothing shows that bayes_dcdp wrote it"):
        begun(tmp_path, restart=True).load("chain0")
    Checkpoint(tmp_path).discard()
    assert [file.name for file in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    "stop", [pytest.param(signal.SIGKILL, marks=pytest.mark.slow), signal.SIGINT]
)
def test_an_interrupted_run_keeps_its_draws_and_resumes(tmp_path, stop, capsys):
    model = dc.models.Replacement()
    model.simulate(model.published(), n=30, seed=0).to_csv(tmp_path / "buses.csv", index=False)
    command = [
        "fit",
        "replacement",
        "--data",
        str(tmp_path / "buses.csv"),
        "--out",
        str(tmp_path / "out"),
    ]
    command += ["--draws", "600", "--tune", "50", "--chains", "2", "--fix", "discount=0.99"]
    launcher = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "import bayes_dcdp.inference.sampling.walnuts_chain as c; c.SAVE_SECONDS = 0; "
        "from bayes_dcdp.cli import main; sys.exit(main())"
    )
    process = subprocess.Popen(
        [sys.executable, "-c", launcher, *command], stderr=subprocess.PIPE, text=True
    )
    saved = tmp_path / "out/checkpoint/chain0.npz"
    wait_for(lambda: saved.exists() or process.poll() is not None)
    process.send_signal(stop)
    error = process.communicate(timeout=60)[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -9) and "Traceback" not in error
    assert not (tmp_path / "out/fit.nc").exists()
    kept = np.load(saved)["energy"]

    assert main(command) == main([*command, "--resume", "--seed", "3"]) == 2
    assert "differs in its seed" in capsys.readouterr().err
    status = main([*command, "--resume"])
    fit = dc.load(tmp_path / "out/fit.nc")
    assert status == (0 if fit.converged else 3)
    assert fit.idata["posterior"].sizes["draw"] == 600 and fit.summary()["r_hat"].max() < 1.03
    np.testing.assert_array_equal(fit.idata["sample_stats"]["energy"][0, : len(kept)], kept)
    assert len(kept) and not (tmp_path / "out/checkpoint").exists()


def test_an_executor_gives_the_local_results(data):
    model, few = training(), data[:300]
    with ThreadPoolExecutor(1) as pool:
        local, remote = (dc.sample(model, few, executor=e, **TRIAL) for e in (None, pool))
        estimates = [dc.mle(model, few, fixed=HELD, executor=e).table for e in (None, pool)]
    assert remote.idata["posterior"].equals(local.idata["posterior"])
    pd.testing.assert_frame_equal(*estimates)


@pytest.mark.slow
def test_a_cluster_gives_the_local_results_even_if_a_worker_dies(data):
    from distributed import Client, LocalCluster

    model, settings = training(), QUICK | {"chains": 4, "draws": 150}
    calibration = {
        "fixed": {"discount": 0.8},
        "replications": 2,
        "chains": 1,
        "draws": 20,
        "tune": 20,
        "progress": False,
    }
    local = dc.sample(model, data, **settings)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        pd.testing.assert_frame_equal(
            dc.mle(model, data, executor=client).table, dc.mle(model, data).table
        )
        workers, submitted = client.run(os.getpid), []

        class Saboteur:
            """Kills a worker once it is busy with a chain."""

            def submit(self, *arguments):
                submitted.append(client.submit(*arguments))
                if len(submitted) == 4 + settings["chains"]:  # After the searches for the mode.
                    wait_for(lambda: any(client.processing().values()))
                    busy = next(address for address, tasks in client.processing().items() if tasks)
                    os.kill(workers[busy], signal.SIGKILL)
                return submitted[-1]

        remote = dc.sample(model, data, executor=Saboteur(), **settings)
        assert set(client.run(os.getpid).values()) != set(workers.values())
        assert remote.idata["posterior"].equals(local.idata["posterior"])
        pd.testing.assert_frame_equal(
            *(local.counterfactual({"money": 2}, draws=8, executor=e) for e in (client, None))
        )
        pd.testing.assert_frame_equal(
            *(
                dc.calibrate(model, data[:300], executor=e, **calibration).replications
                for e in (client, None)
            )
        )


def test_another_prior_bound_utility_or_weight_is_never_resumed(tmp_path):
    def run(slope=1.0, lower=None, prior=(0, 1), w=1.0, **settings):
        model = logit(lambda x, p: slope * p.b, {"b": dc.Parameter(lower=lower)})
        data, priors = choices([1, 0, 1, 1], w=[1, 1, 1, w]), {"b": pm.Normal.dist(*prior)}
        fit = dc.sample(
            model, data, priors=priors, weights="w", checkpoint=tmp_path, **TRIAL | settings
        )
        return fit.summary().at["b", "mean"]

    first = run()
    for change in [{"prior": (5, 2)}, {"slope": 2.0}, {"lower": -9}, {"w": 2.0}]:
        with pytest.raises(dc.InputError, match=r"differs in its (priors|definition)"):
            run(**change)
    assert run(restart=True, seed=None) == first
    assert run(prior=(9, 0.1), restart=True) == pytest.approx(9, abs=0.1)
