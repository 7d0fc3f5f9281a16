import gc
import weakref

import pytest

import distrecon
from distrecon.engines.local import LocalEngine
from distrecon.engines.protocols import recall_nothing
from distrecon.engines.shard import ShardEngine
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from distrecon.planning.planner import make_plan
from tests.scans import in_memory


@pytest.mark.parametrize("kind", [LocalEngine, ShardEngine])
def test_an_engine_and_its_cache_are_freed_without_a_garbage_collection(kind):
    plan = make_plan(open_source(in_memory(), Notes()), distrecon.Settings())
    gc.disable()
    try:
        engine = kind(plan, plan.device, plan.memory.cache, recall_nothing)
        engine.close()
        reference = weakref.ref(engine)
        del engine
        assert reference() is None
    finally:
        gc.enable()
