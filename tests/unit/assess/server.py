"""A stand-in for the query API, for faults that a real Prometheus cannot be made to have."""

import math
import re
from dataclasses import replace

from freqctl.assess.prometheus import Grid, Query
from freqctl.assess.sample import Stored

_QUERY = re.compile(r"(?:(\w+) without \(([\w,]+)\) \()?(\w+)\((\w+)\{(.*)\}(?:\[\d+ms\])?\)\)?")


class Api:
    """`interfere` may answer a request itself, or change the usual answer, which it is given."""

    def __init__(self, series, interfere=lambda asked, usual: usual):
        series = list(series)
        self._stored, self._names = Stored(series), sorted({each.metric for each in series})
        self.interfere, self.asked = interfere, []

    def __call__(self, asked):
        self.asked.append(asked)
        data = self._names if asked.path.endswith("/values") else self._matrix(asked.query)
        return self.interfere(asked, {"status": "success", "data": data})

    def _matrix(self, params):
        combine, without, function, metric, where = _QUERY.fullmatch(params["query"]).groups()
        query = Query(metric, function, dict(re.findall(r'(\w+)=~"([^"]*)"', where)))
        if function == "count":
            query = replace(query, function="last_over_time")
        elif combine:
            query = replace(query, combine=combine, without=tuple(without.split(",")))
        start, end, step = (int(params[name]) for name in ("start", "end", "step"))
        result = [
            {
                "metric": each.labels,
                "values": [
                    [start + step * (each.first + n), str(value)]
                    for n, value in enumerate(each.values.tolist())
                    if not math.isnan(value)
                ],
            }
            for each in self._stored.read(query, Grid(start, step, (end - start) // step + 1))
        ]
        return {"resultType": "matrix", "result": result}
