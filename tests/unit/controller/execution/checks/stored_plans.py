"""Plans that a test stores itself, to meet one of the executor's checks at a time."""

from dataclasses import replace

from freqctl.clock import to_ms
from freqctl.db import hosts, plans
from freqctl.db.hosts import Power
from freqctl.db.plans import Action, PlanRecord, PlanState, Purpose, Step, StepState
from tests.unit.controller.rig import vm

VMS = [vm("x", "a", cores=2), vm("y", "b", cores=3)]


def order(rig, *steps, approved_by=None, age_s=0):
    """Store a running plan, take one turn, and return the plan's steps."""
    plan = PlanRecord(
        created_ms=to_ms(rig.clock.now()) - age_s * 1000,
        cause="test",
        planner="test",
        state=PlanState.RUNNING,
        approved_by=approved_by,
        currency="USD",
        prices={},
    )
    with rig.database.write() as connection:
        id_ = plans.add(connection, plan, [replace(s, number=n) for n, s in enumerate(steps, 1)])
    rig.tick()
    return [step for step in rig.steps() if step.plan == id_]


def move(id_="x", source="a", target="c", **more):
    return Step(number=0, action=Action.MIGRATE, vm=id_, source=source, host=target, **more)


def cap(name="a", mhz=1800, **more):
    return Step(number=0, action=Action.CAP, host=name, mhz=mhz, **more)


def power_off(name="c", **more):
    return Step(number=0, action=Action.POWER_OFF, host=name, **more)


def wake(name="c", purpose=Purpose.SERVICE):
    return Step(number=0, action=Action.WAKE, host=name, purpose=purpose)


def states(steps):
    return [step.state.value for step in steps]


def why_dropped(step):
    assert step.state is StepState.DROPPED
    return step.reason


def set_power(rig, name, power):
    with rig.database.write() as connection:
        hosts.set_power(connection, name, power, to_ms(rig.clock.now()))


def switch_off(rig, name="c"):
    order(rig, power_off(name))
    rig.until(lambda: rig.power(name) is Power.OFF)


def on_next_read(rig, mocker, act):
    """Act in the middle of a turn, after it has read the store."""
    read = rig.parts.cloud.inventory_of
    mocker.patch.object(rig.parts.cloud, "inventory_of", lambda names: (act(), read(names))[1])


def leave_out(rig, mocker, name):
    read = rig.parts.cloud.inventory_of
    mocker.patch.object(rig.parts.cloud, "inventory_of", lambda names: read(set(names) - {name}))


def want(rig, **caps_mhz):
    rig.leader._view = replace(rig.leader._view, wanted_mhz=caps_mhz)


def place(name):
    return Step(number=0, action=Action.PLACE, vm="new", host=name, purpose=Purpose.SERVICE)
