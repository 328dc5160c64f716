"""`freqctl assess`: what freqctl would save on a cloud, from history that the cloud already has.

prometheus                              asks a server for series, in pieces that it will answer
vm_exporters, node_exporter, openstack  what each kind of exporter, or Nova, tells
host_names                              which addresses and names are one machine
counters                                each VM's work, across migrations, resets and gaps
history                                 all of that, with what was missing and what is assumed
vms, hosts, power                       the scenario's VMs, its hosts, and their power curves
settings                                prices, cooling and carbon, and the first freqctl.conf
saving                                  a year's saving: the cloud as it ran against the planner
assessment, report                      these steps in order, and their result in words
sample                                  a generated cloud, as its exporters would show it
"""
