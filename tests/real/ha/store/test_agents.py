from tests.unit.db.test_agents import *  # noqa: F403
