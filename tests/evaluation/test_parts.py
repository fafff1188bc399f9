import multiprocessing
import os
from functools import partial
from operator import attrgetter
from types import SimpleNamespace

import pytest

from starveri.errors import StarVeriError
from starveri.evaluation import parts as keeping
from starveri.evaluation.parts import PartStore

PARTS = [SimpleNamespace(identity=str(n), content=bytes([n])) for n in range(20)]


def test_the_parts_of_lost_local_workers_are_made_by_new_ones(tmp_path):
    store, counts = PartStore(tmp_path, partial(map, attrgetter("content")), (), ".zip"), []

    def kill_at_first(count):
        for worker in multiprocessing.active_children() if count == 1 else ():
            worker.kill()
            worker.join()
        counts.append(count)

    store.make_parts(PARTS, 2, kill_at_first)
    assert counts == [*range(1, 21)]
    assert all(store.part_path(part).read_bytes() == part.content for part in PARTS)


def test_parts_that_end_every_worker_are_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(keeping, "_TRIES", 2)
    with pytest.raises(StarVeriError, match="ended early"):
        PartStore(tmp_path, partial(map, os._exit), (), ".zip").make_parts([1, 2], 2, print)
