"""Table II of Lučanin, Pietri, Brandić and Sakellariou, "A Cloud Controller for
Performance-Based Pricing" (2015). Reports show it beside our totals; none is computed from it.
"""

TABLE_II = {
    "it_kwh": {"bfd": 21261.16, "bcf": 16226.87, "bcffs": 15028.00},
    "it_cost": {"bfd": 1002.19, "bcf": 735.29, "bcffs": 674.14},
    "total_kwh": {"bfd": 25443.02, "bcf": 19477.54, "bcffs": 18043.00},
    "energy_cost": {"bfd": 1193.82, "bcf": 878.80, "bcffs": 805.86},
    "revenue": {"bfd": 62995.63, "bcf": 62995.63, "bcffs": 62977.79},
}
REVENUE_LOSS = {
    planner: TABLE_II["revenue"]["bcf"] - revenue
    for planner, revenue in TABLE_II["revenue"].items()
}
