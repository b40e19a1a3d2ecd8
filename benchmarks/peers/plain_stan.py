"""Run lee_carter.stan through RStan."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from peers.common import CHAINS, DRAWS, constants


def run(data, start, seed):
    """The draws, the divergences, and the seconds of compiling, of sampling and of a leapfrog step."""
    given = constants(data)
    ages, years = given["deaths"].shape
    given |= {"ages": ages, "years": years, "deaths": given["deaths"].T.ravel()}
    given["log_exposure"] = np.log(given.pop("exposure")).T.ravel()
    start = dict(start)
    for name in ("beta", "kappa"):
        centred = start[name] - start[name].mean()
        start[f"{name}_free"] = centred[:-1] - centred[-1] / (np.sqrt(centred.size) + 1)
    job = {
        "data": given,
        "start": start,
        "chains": CHAINS,
        "draws": DRAWS,
        "seed": seed,
        "cores": os.cpu_count(),
    }
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "in.json"), Path(folder, "out.json")
        files[0].write_text(json.dumps(job, default=lambda array: array.tolist()))
        command = ["Rscript", here / "run_stan.R", here / "lee_carter.stan", *files]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        result = json.loads(files[1].read_text())
    draws = {name: np.swapaxes(values, 0, 1).squeeze() for name, values in result.pop("draws").items()}
    return draws, result.pop("divergences"), result
