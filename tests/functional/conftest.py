import pytest

from tests.functional.program import Program


@pytest.fixture
def run(tmp_path):
    programs = []

    def start(command, changes):
        programs.append(Program(command, tmp_path / f"program-{len(programs)}", changes))
        return programs[-1]

    yield start
    for program in programs:
        program.process.kill()
        program.process.wait()
        print(program.log)  # pytest shows it on a failure
