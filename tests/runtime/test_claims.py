from segscore.runtime import claims
from segscore.runtime.options.config import configure


def job(**keys):
    config = configure("train", corpus="corpus", test="test", isolated=True, **keys)
    return {"command": "train", **config.settings}, config


def test_a_run_from_before_models_had_weights_is_the_same_job_as_one_with_defaults():
    earlier, _ = job(lm_weight=10, insertion_penalty=0, beam=130)
    current = dict(earlier)
    del earlier["max_active"], earlier["lm_order"]
    assert claims.is_same_job(earlier, *job())
    assert claims.is_same_job(earlier, *job(lm_weight=10))
    assert not claims.is_same_job(earlier, *job(lm_weight=12))
    assert not claims.is_same_job(earlier, *job(max_active=9))
    assert not claims.is_same_job(current, *job())


def test_later_keys_rename_a_default_folder_only_when_they_are_given():
    today, config = job()
    earlier = {key: value for key, value in today.items() if key not in ("max_active", "lm_order")}
    assert claims.name_job(today, config) == claims.name_job(earlier, config)
    assert claims.name_job(*job(max_active=9)) != claims.name_job(earlier, config)
