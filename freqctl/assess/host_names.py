"""Tells which addresses and names, across exporters, are one machine.

`instance` is only an address and a port. Whatever ties it to a name is used: other labels,
node_exporter's `nodename`, the VMs that OpenStack says it holds, and the operator's own map.
"""

import hashlib
import ipaddress
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from freqctl.addresses import is_loopback
from freqctl.assess.openstack import Listing
from freqctl.assess.prometheus import NAME_LABELS, Labels, Points
from freqctl.assess.vm_exporters import CEILOMETER, EXPORTERS, Domain
from freqctl.scenario.sheet import Sheet

_BMC = "bmc|ipmi|idrac|drac|ilo|xcc|imm|cimc|irmc|redfish|oob|mgmt|mgt|lom"
_BMC_AFFIX = re.compile(rf"^(?:{_BMC})[-_.]|[-_](?:{_BMC})(?=\.|$)")


def read_map(path: Path, notes: list[str]) -> dict[str, str]:
    """--host-map: the host of each address or `instance`."""
    sheet = Sheet(path, ["address", "host"])
    pairs = dict(zip(sheet.names("address"), sheet.filled("host"), strict=True))
    notes += sheet.notes()
    return {address.lower(): host for address, host in pairs.items()}


def _address_of(instance: str) -> str:
    """Without a scheme, a path or a port."""
    address = instance.lower().rpartition("://")[2].partition("/")[0]
    if address.startswith("["):
        return address[1:].partition("]")[0]
    return (address.partition(":")[0] if address.count(":") == 1 else address).rstrip(".")


def _is_ip(address: str) -> bool:
    try:
        ipaddress.ip_address(address)
    except ValueError:
        return False
    return True


class Machines:
    """One name for each machine. Add every target and name first: only then is `name` final."""

    def __init__(self, host_map: Mapping[str, str] | None = None) -> None:
        self._map = host_map or {}
        self._same: dict[str, str] = {}  # each word for a machine -> a better one, or itself
        self._spelling: dict[str, str] = {}
        self._rank: dict[str, int] = {}  # the machine goes by the word with the highest
        self._by_short: dict[str, set[str]] = defaultdict(set)
        self._tunnelled: set[str] = set()
        self._shared: set[tuple[str, str]] = set()  # labels that name no one machine

    def add_targets(self, targets: Iterable[Labels]) -> None:
        """Add all the targets of one exporter, which runs once on each machine."""
        targets = list(targets)
        instances: dict[tuple[str, str], set[str]] = defaultdict(set)
        for labels in targets:
            instance = labels.get("instance", "")
            for label in NAME_LABELS:
                if label in labels:
                    instances[label, labels[label]].add(_address_of(instance))
            instances["instance", _address_of(instance)].add(instance)
        for (label, value), found in instances.items():
            if label == "instance" and len(found) > 1 and is_loopback(value):
                self._tunnelled |= found
            elif label != "instance" and len(found) > 2:  # a machine may change its address
                self._shared.add((label, value))
        for labels in targets:
            self.add(self.word_for(labels))
        # An address that many names share is a proxy's, and says nothing.
        pairs = {(self._address(labels), self.word_for(labels)) for labels in targets}
        names_at = Counter(address for address, _ in pairs)
        for address, word in sorted(pairs):
            if address and names_at[address] == 1:
                self.tie(address, word)

    def word_for(self, labels: Labels) -> str:
        """What a series calls its machine."""
        instance = labels.get("instance", "")
        if mapped := self._map.get(instance.lower()) or self._map.get(_address_of(instance)):
            return mapped
        for label in NAME_LABELS:
            if labels.get(label) and (label, labels[label]) not in self._shared:
                return _address_of(labels[label])
        return self._address(labels)

    def add(self, word: str, rank: int = 1) -> None:
        """An address has the rank 0, a name 1, and OpenStack's name for the machine more."""
        key = word.lower()
        rank = 0 if _is_ip(_address_of(key)) else rank
        self._same.setdefault(key, key)
        if rank > self._rank.get(key, -1):
            self._rank[key], self._spelling[key] = rank, word
            root = self._root(key)
            if rank > self._rank[root]:
                self._same[root] = self._same[key] = key
        if rank:
            self._by_short[key.partition(".")[0]].add(key)

    def tie(self, one: str, other: str) -> None:
        self.add(one)
        self.add(other)
        worse, better = sorted((self._root(one), self._root(other)), key=self._worth)
        self._same[worse] = better

    def tie_short_names(self, distinct: Iterable[Iterable[str]]) -> None:
        """`cmp1` is `cmp1.example.org`, unless one list of `distinct` machines has two `cmp1`."""
        lists = [{self._root(word) for word in words} for words in distinct]
        ambiguous = {
            short
            for short, words in self._by_short.items()
            if any(len(each & set(map(self._root, words))) > 1 for each in lists)
        }
        for short, words in list(self._by_short.items()):
            if short not in ambiguous:
                first, *others = sorted(words)
                for word in others:
                    self.tie(first, word)

    def name(self, word: str) -> str:
        return self._spelling.get(self._root(word), word)

    def of(self, labels: Labels) -> str:
        return self.name(self.word_for(labels))

    def target(self, labels: Labels) -> tuple[str, str]:
        """What tells the things that one exporter measures apart: a name, and an address."""
        instance = labels.get("instance", "")
        is_tunnelled = is_loopback(_address_of(instance))
        return self.word_for(labels), instance if is_tunnelled else _address_of(instance)

    def guesses(self, labels: Labels) -> list[str]:
        """The machines that a meter's series may be of: a BMC is often named after its host."""
        found = []
        for word in (self.word_for(labels), self._address(labels)):
            plain = _BMC_AFFIX.sub("", word.lower())
            found += [self.name(word), self.name(plain)]
            if len(alike := set(map(self.name, self._by_short[plain.partition(".")[0]]))) == 1:
                found += alike
        return found

    def known_names(self) -> list[str]:
        return [self._spelling[key] for key, rank in self._rank.items() if rank]

    def _address(self, labels: Labels) -> str:
        instance = labels.get("instance", "")
        return instance if instance in self._tunnelled else _address_of(instance)

    def _worth(self, key: str) -> tuple[int, int, str]:
        return self._rank[key], -len(key), key

    def _root(self, word: str) -> str:
        key = word.lower()
        while self._same.get(key, key) != key:
            key = self._same[key]
        return key


def name_hosts(
    machines: Machines,
    domains: list[Domain],
    beats: Iterable[Points],
    node_targets: Sequence[Labels],
    listing: Listing,
    exported: Listing,
) -> None:
    """Tell `machines` of every name, and set each domain's `host`. Drop those that are there twice.

    `exported` is openstack-exporter's listing, and `listing` is Nova's, or else the same.
    """
    names = {*machines.known_names(), *listing.hosts, *exported.hosts}
    by_host_id = _hosts_by_id(domains, names | {name.partition(".")[0] for name in names})
    central = _central_targets(domains, by_host_id)
    local = [each for each in domains if each.labels.get("instance", "") not in central]
    lists: list[Iterable[str]] = [listing.hosts, exported.hosts]
    by_exporter = [[x.labels for x in local if x.exporter is each] for each in EXPORTERS]
    for targets in (*by_exporter, [each.labels for each in beats]):
        machines.add_targets(targets)
    lists += [list(map(machines.word_for, targets)) for targets in (*by_exporter, node_targets)]
    for rank, each in enumerate((exported, listing), start=2):
        for name in each.hosts:
            machines.add(name, rank)
    machines.tie_short_names(lists)
    _tie_by_vms(machines, local, listing)

    for domain in domains:
        labels, listed = domain.labels, listing.vms.get(domain.uuid)
        if labels.get("instance", "") in central:
            word = by_host_id.get(labels.get("vm_instance", "")) or (listed and listed.host)
            domain.host = machines.name(word or "")
        else:
            domain.host = machines.of(labels)
    # Without UUIDs, nothing would show that two exporters on one host tell of the same VMs.
    unnamed = {each.host for each in domains if not each.uuid}
    domains[:] = [x for x in domains if x.exporter is EXPORTERS[0] or x.host not in unnamed]


def _project(domain: Domain) -> str:
    return domain.labels.get("project") or domain.labels.get("project_id", "")


def _hosts_by_id(domains: Iterable[Domain], names: set[str]) -> dict[str, str]:
    """Ceilometer's `vm_instance` is Nova's `hostId`: a digest of the project and the host."""
    projects = {_project(each) for each in domains if each.exporter is CEILOMETER}
    return {name: name for name in names} | {
        hashlib.sha224(f"{project}{name}".encode()).hexdigest(): name
        for project in projects
        for name in names
    }


def _central_targets(domains: Iterable[Domain], by_host_id: Mapping[str, str]) -> set[str]:
    """The targets that tell of many hosts' VMs, as sg-core does."""
    hosts: dict[tuple[str, str | None], set[str]] = defaultdict(set)
    for each in domains:
        if each.exporter is CEILOMETER and (host_id := each.labels.get("vm_instance")):
            target = each.labels.get("instance", "")
            hosts[target, _project(each)].add(host_id)
            hosts[target, None].update(filter(None, [by_host_id.get(host_id)]))
    return {target for (target, _), found in hosts.items() if len(found) > 1}


def _tie_by_vms(machines: Machines, domains: Iterable[Domain], listing: Listing) -> None:
    """A target that nothing names is the host on which OpenStack has most of its VMs."""
    last = {each.uuid: each for each in sorted(domains, key=lambda x: x.counter.steps.stop)}
    targets = {machines.of(each.labels) for each in last.values()}
    listed = set(map(machines.name, listing.hosts))
    votes = Counter(
        (machines.of(domain.labels), machines.name(listing.vms[uuid].host or ""))
        for uuid, domain in last.items()
        if uuid in listing.vms
    )
    taken = targets & listed
    for (target, host), _ in votes.most_common():
        if not {target, host} & taken:
            machines.tie(target, host)
            taken |= {target, host}
