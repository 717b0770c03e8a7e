"""Reading one year and ten years of one-minute data."""

import numpy as np
import pandas as pd
from processes import report

FORMS = {
    "ISO stamps": ("%Y-%m-%d %H:%M:%S", {}),
    "day first, decimal commas": ("%d.%m.%Y %H:%M", {"sep": ";", "decimal": ","}),
}
READ = "import symloop as sl; sl.read_signals('data.csv')"


def main(data):
    print("\nReading four columns of one-minute data")
    for form, (stamp, options) in FORMS.items():
        for years in (1, 10):
            for year in range(years):
                times = pd.date_range("2010", periods=525_600, freq="min") + pd.Timedelta(
                    days=365 * year
                )
                values = np.random.default_rng(year).uniform(10, 30000, (len(times), 4)).round(2)
                table = pd.DataFrame(values, times.rename("time"), list("abcd"))
                first = {"mode": "a", "header": False} if year else {}
                table.to_csv("data.csv", date_format=stamp, **first, **options)
            report(f"{form}, {years} year{'s' * (years > 1)}", "-c", READ)
