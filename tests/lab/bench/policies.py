"""`make study`: what the policies save, and whether the simulator can be believed."""

import json
import random
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean
from typing import Any

from lab import REPOSITORY, LabError
from lab.bench import print_table
from lab.box import BINARY, Box
from lab.network import Lab
from lab.origins import url
from lab.probe import watch
from lab.scripted import titles
from lab.scripted.origin import ScriptedOrigin

WORKLOADS = {
    "As it comes": "",
    "Less skew": "--skew=0.6",
    "More skew": "--skew=1.1",
    "Most leave early": "--quitting=0.85",
    "Few leave early": "--quitting=0.1",
    "Much seeking": "--seeking=0.5",
    "Many new releases": "--releases=0.7",
    "No new releases": "--releases=0",
}
# The default policy was tuned on seed 1.
FIRST_SEED = 101
SIZES = "1%", "2%", "5%", "10%", "20%"


def simulate(*arguments: str | Path) -> list[dict[str, Any]]:
    done = subprocess.run(
        [BINARY, "simulate", "--json", *arguments], capture_output=True, text=True
    )
    if done.returncode:
        raise LabError(done.stderr)
    return list(json.loads(done.stdout))


def compare() -> None:
    def run(seed: int, options: str) -> dict[str, list[float]]:
        outcomes = simulate("--synthetic", f"--seed={seed}", *options.split())
        names = dict.fromkeys(each["policy"] for each in outcomes)
        return {
            name: [it["origin_bytes"] for it in outcomes if it["policy"] == name] for name in names
        }

    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(run, range(FIRST_SEED, FIRST_SEED + 99), WORKLOADS.values()))

    def saving(costs: dict[str, list[float]], policy: str, size: int) -> float:
        return 1 - costs[policy][size] / costs["lru"][size]

    sizes, rows = range(len(SIZES)), []
    for policy in (name for name in runs[0] if name != "lru"):
        means = [mean(saving(costs, policy, size) for costs in runs) for size in sizes]
        rows.append([f"`{policy}`", *(f"{each:.1%}" for each in [*means, mean(means)])])
    print_table("Fewer bytes from origins than with LRU", ["Policy", *SIZES, "Mean"], rows)

    rows = []
    for name, costs in zip(WORKLOADS, runs, strict=True):
        rivals = [costs[policy] for policy in costs if policy not in ("default", "belady")]
        lead = min(1 - costs["default"][size] / min(it[size] for it in rivals) for size in sizes)
        rows.append(
            [name, f"{mean(saving(costs, 'default', it) for it in sizes):.1%}", f"{lead:.1%}"]
        )
    heading = "Workload", "Fewer than LRU", "Least lead over the best other"
    print_table("The default policy", heading, rows)

    began = time.monotonic()
    simulate("--synthetic", "--policy=default", "--size=5%")
    print(f"\n20,000 plays with the default policy took {time.monotonic() - began:.1f} s.")


def referee() -> None:
    """Whole plays of equal titles, one after another, where evicting a tail changes nothing."""
    chance = random.Random(1)
    plays = chance.choices(range(200), [1 / rank for rank in range(1, 201)], k=4000)
    with tempfile.NamedTemporaryFile("w") as trace:
        trace.write("time,title,bitrate,duration,start,watched\n")
        trace.writelines(f"{200 * at},{title},8000,128,0,128\n" for at, title in enumerate(plays))
        trace.flush()
        own = simulate(trace.name, "--size=2560kB", "--policy=lru,s3-fifo,belady")
    command = REPOSITORY / "target/referee/bin/python", Path(__file__).with_name("referee.py")
    theirs = json.loads(subprocess.check_output(command, input=json.dumps(plays).encode()))
    pairs = [(it["policy"], it["byte_hit_ratio"], theirs[it["policy"]]) for it in own]
    rows = [[f"`{name}`", f"{ours:.2%}", f"{other:.2%}"] for name, ours, other in pairs]
    print_table("Byte-hit ratio", ["Policy", "millpond", "libCacheSim"], rows)
    if any(abs(ours - other) > 0.002 for _, ours, other in pairs):
        raise LabError("the referee disagrees")


def layers() -> None:
    rows = []
    for scheme in "oioo", "oilo", "lilo":
        policies = "lru,lfu,hybrid" + (",lfu-admission,size" if scheme == "oioo" else "")
        options = f"--seed={FIRST_SEED} --quitting=0 --seeking=0 --releases=0 --size=5%"
        options += f" --policy={policies} --layers={scheme} --layer-count=5"
        for it in simulate("--synthetic", *options.split()):
            ratios = (it[f"{kind}hit_ratio"] for kind in ("", "byte_", "quality_"))
            rows.append([f"`{scheme}`", f"`{it['policy']}`", *(f"{each:.1%}" for each in ratios)])
    print_table("Five layers", ["Scheme", "Policy", "Hits", "Byte hits", "Quality"], rows)


def likeness() -> None:
    with ThreadPoolExecutor() as pool:
        rows = list(pool.map(_real_and_simulated, ["default", "lru"]))
    print_table("Byte-hit ratio", ["Policy", "The daemon", "The simulator, on its trace"], rows)


def _real_and_simulated(policy: str) -> list[str]:
    """Forty viewers in three minutes, of six titles of 40 s, with room for two and a half."""
    chance, size = random.Random(1), "13MiB"
    with Lab() as lab, ThreadPoolExecutor(40) as viewers:
        ScriptedOrigin(lab, titles.h264_and_aac(seconds=40))
        box = Box(lab)
        trace = box.directory / "plays.csv"
        box.configure(ram=size, disk="0", cache=f'policy = "{policy}"\ntrace = "{trace}"')
        box.start()
        for title in chance.choices("abcdef", [rank**-1.0 for rank in range(1, 7)], k=40):
            seconds = chance.uniform(3, 40) if chance.random() < 0.4 else None
            viewers.submit(watch, lab, url(title), "tcp", seconds=seconds)
            time.sleep(chance.uniform(0, 9))
        viewers.shutdown()
        box.plays(40)
        real = box.metric("byte_hit_ratio")
        box.terminate()
        [simulated] = simulate(trace, f"--size={size}", f"--policy={policy}")
    return [f"`{policy}`", f"{real:.1%}", f"{simulated['byte_hit_ratio']:.1%}"]
