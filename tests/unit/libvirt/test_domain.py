import pytest

from freqctl.drivers.cloud import MoveState, MoveStatus
from freqctl.drivers.cloud.libvirt.domain import MigrationNote, VMSettings, parse
from freqctl.model import Group


def xml(metadata="", rest=""):
    return f"""
    <domain type='kvm'>
      <name>web-1</name>
      <uuid>0b1e3a52-6d0c-4f5e-9a43-7c2f1d8e6b90</uuid>
      <metadata><other:vm xmlns:other="urn:other" migrate="no"/>{metadata}</metadata>
      <maxMemory slots='4' unit='KiB'>16777216</maxMemory>
      <memory unit='KiB'>4194304</memory>
      <currentMemory unit='KiB'>1048576</currentMemory>
      <vcpu placement='static' current='2'>8</vcpu>
      {rest}
    </domain>"""


def settings(attributes, saved=None):
    element = f'<f:vm xmlns:f="urn:freqctl:vm:1" {attributes}/>'
    return parse(xml(element), saved and f"<vm {saved}/>").settings


def test_a_domain_takes_its_plugged_cpus_and_all_that_its_balloon_can_reclaim():
    domain = parse(xml())
    assert (domain.name, domain.cores, domain.ram_gb) == ("web-1", 2, 4)
    assert (domain.settings, domain.note, domain.why_immovable()) == (VMSettings(), None, None)


@pytest.mark.parametrize(
    "rest",
    [
        "<devices><hostdev mode='subsystem' type='pci'/></devices>",
        "<devices><interface type='hostdev'/></devices>",
        "<cputune><vcpupin vcpu='0' cpuset='3'/></cputune>",
    ],
)
def test_a_domain_that_is_tied_to_its_host_stays(rest):
    assert "of its host" in parse(xml(rest=rest)).why_immovable()


def test_a_domain_that_is_pinned_as_a_whole_stays():
    pinned = xml().replace("<vcpu ", "<vcpu cpuset='2-5' ")
    assert "pinned" in parse(pinned).why_immovable()


@pytest.mark.parametrize(
    ("tuning", "limit"),
    [
        ("<vcpupin vcpu='0' cpuset='3'/>", 0),
        ("<vcpusched vcpus='0' scheduler='fifo' priority='1'/>", 0),
        ("<vcpusched vcpus='0' scheduler='rr' priority='1'/>", 0),
        ("<vcpusched vcpus='0' scheduler='batch'/>", None),
    ],
)
def test_pinned_and_real_time_cpus_are_not_slowed_unless_a_limit_is_given(tuning, limit):
    rest = f"<cputune>{tuning}</cputune>"
    assert parse(xml(rest=rest)).max_slowdown == limit
    given = '<f:vm xmlns:f="urn:freqctl:vm:1" max_slowdown="0.1"/>'
    assert parse(xml(given, rest)).max_slowdown == 0.1


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ('migrate=" No"', VMSettings(migrate=False)),
        ('migrate="true" project="café"', VMSettings(migrate=True, project="café")),
        ('max_slowdown="0"', VMSettings(max_slowdown=0)),
        ('apart="web"', VMSettings(group=Group(name="apart:web"))),
        ('together="web"', VMSettings(group=Group(name="together:web", together=True))),
    ],
)
def test_metadata_is_read(attributes, expected):
    assert settings(attributes) == expected


@pytest.mark.parametrize(
    ("attributes", "fault"),
    [
        ('migrate="never"', "write yes or no"),
        ('migrate=""', "write yes or no"),
        ('migrat="no"', "did you mean migrate"),
        ('max_slowdown="5%"', "write 5% as 0.05"),
        ('max_slowdown="0,05"', "write 5% as 0.05"),
        ('max_slowdown="nan"', "write 5% as 0.05"),
        ('max_slowdown="inf"', "write 5% as 0.05"),
        ('max_slowdown="-1"', "write 5% as 0.05"),
        ('apart="a" together="b"', "keep one"),
    ],
)
def test_a_mistake_protects_the_vm_and_keeps_its_bills(attributes, fault):
    read = settings(f'project="shop" {attributes}')
    assert (read.migrate, read.max_slowdown, read.project) == (False, 0, "shop")
    assert fault in read.fault


def test_elements_in_place_of_attributes_are_a_mistake():
    element = '<f:vm xmlns:f="urn:freqctl:vm:1"><f:migrate>no</f:migrate></f:vm>'
    assert "use attributes" in parse(xml(element)).settings.fault


def test_the_stricter_of_the_running_and_the_saved_metadata_holds():
    loose, strict = 'migrate="yes" max_slowdown="0.2"', 'migrate="no" max_slowdown="0.1"'
    assert settings(loose, strict) == settings(strict, loose) == settings(strict)


def with_note(note_xml):
    return parse(xml(note_xml.replace("<move", '<move xmlns="urn:freqctl:move:1"'))).note


def test_a_note_survives_whatever_libvirt_said():
    failure = MoveStatus(MoveState.REFUSED, "qemu: <a> & 'b'\n\x1b")
    read = with_note(MigrationNote(target="b", sent_ms=7, autostart=True, failure=failure).to_xml())
    cleaned = MoveStatus(MoveState.REFUSED, "qemu: <a> & 'b'  ")
    assert read == MigrationNote(target="b", sent_ms=7, autostart=True, failure=cleaned)


@pytest.mark.parametrize("attributes", ["", 'target="b" sent_ms="soon"'])
def test_a_note_that_freqctl_did_not_write_is_ignored(attributes):
    assert with_note(f"<move {attributes}/>") is None
