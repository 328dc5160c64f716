from concurrent.futures import ThreadPoolExecutor

from freqctl.db import agents
from freqctl.db.agents import AgentRecord
from freqctl.protocol import Interval, Status


def save(database, **records):
    with database.write() as connection:
        agents.save(connection, records)


def stored(database):
    with database.read() as connection:
        return agents.get_all(connection, with_latest=True)


def test_a_report_without_a_recent_interval_keeps_the_stored_one(database):
    first, second = Interval(0, 10), Interval(10, 20)
    save(database, a=AgentRecord(1, Status(), first), b=AgentRecord(1, Status(), first))
    changed = Status(sees_vms=False)
    save(database, a=AgentRecord(2, changed, None), b=AgentRecord(2, changed, second))
    assert stored(database) == {
        "a": AgentRecord(2, changed, first),
        "b": AgentRecord(2, changed, second),
    }


def test_hosts_first_reports_may_reach_several_controllers_at_once(database):
    records = {f"host-{number}": AgentRecord(1, Status(), None) for number in range(50)}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: save(database, **records), range(4)))
    assert stored(database) == records
