from freqctl.scenario import read
from freqctl.simulator import evaluation
from freqctl.simulator.replay import Terms
from tests.unit.scenario.folders import write_folder


def test_every_experiment_keeps_the_controllers_timing(tmp_path):
    terms = Terms(period_s=900, price_threshold=0.5, temperature_threshold_c=3)
    settings = evaluation.settings(read(write_folder(tmp_path)), terms, [])
    assert {setting.experiment for setting in settings} == set(evaluation.Experiment)
    timings = {
        (each.terms.period_s, each.terms.price_threshold, each.terms.temperature_threshold_c)
        for each in settings
    }
    assert timings == {(900, 0.5, 3)}
