"""libCacheSim's hit ratios for a JSON list of titles of 128 slices each, with room for 20."""

import json
import sys

import libcachesim

SLICES, ROOM, NEVER = 128, 20, 2**62
POLICIES = {"lru": libcachesim.LRU, "s3-fifo": libcachesim.S3FIFO, "belady": libcachesim.Belady}


def main() -> None:
    objects = [title * SLICES + at + 1 for title in json.load(sys.stdin) for at in range(SLICES)]
    later: dict[int, int] = {}
    next_uses = [NEVER] * len(objects)
    for number in reversed(range(len(objects))):
        next_uses[number], later[objects[number]] = later.get(objects[number], NEVER), number

    def hit_ratio(name: str) -> float:
        cache = POLICIES[name](cache_size=ROOM * SLICES, hashpower=16)
        requests = zip(objects, next_uses, strict=True)
        asked = (libcachesim.Request(obj_id=it, next_access_vtime=use) for it, use in requests)
        return float(sum(map(cache.get, asked))) / len(objects)

    print(json.dumps({name: hit_ratio(name) for name in POLICIES}))


main()
