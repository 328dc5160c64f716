"""Units as headers spell them, and the way from each to per kWh, °C or g/kWh."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from freqctl.errors import InputError


class Quantity(StrEnum):
    PRICE = "price"
    TEMPERATURE = "temperature"
    CARBON = "carbon"


# Past these lies a wrong unit, or a mark such as -999 for a missing value. Prices have room for
# currencies with small units.
PLAUSIBLE = {
    Quantity.PRICE: (-1e6, 1e6),
    Quantity.TEMPERATURE: (-90.0, 70.0),
    Quantity.CARBON: (0.0, 5000.0),
}
# In these, no market stays above 1 per kWh, or 1,000 per MWh.
LARGE_CURRENCIES = ("AUD", "CAD", "CHF", "EUR", "GBP", "NZD", "SGD", "USD")


@dataclass(frozen=True)
class Unit:
    quantity: Quantity
    divisor: float = 1.0
    zero: float = 0.0
    currency: str | None = None  # None also for "$" and "ct", which many currencies share

    def convert(self, value: float) -> float:
        return (value - self.zero) / self.divisor

    def agrees_with(self, other: "Unit") -> bool:
        same_money = None in (self.currency, other.currency) or self.currency == other.currency
        return same_money and replace(self, currency=None) == replace(other, currency=None)


CELSIUS = Unit(Quantity.TEMPERATURE)
_DEGREES = {
    "c": CELSIUS,
    "f": Unit(Quantity.TEMPERATURE, 1.8, 32.0),
    "k": Unit(Quantity.TEMPERATURE, 1.0, 273.15),
}
_KWH = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0, "gwh": 1e6}
_GRAMS = {"g": 1.0, "kg": 1000.0, "t": 1e6, "lb": 453.59237, "lbs": 453.59237}
_CURRENCY_NAMES = {
    **dict.fromkeys(("€", "euro", "euros"), "EUR"),
    **dict.fromkeys(("$", "dollar", "dollars", "kr", "¥", "元", "rs", "rs.", ""), None),
    **dict.fromkeys(("円", "yen"), "JPY"),
    **dict.fromkeys(("원", "₩", "won"), "KRW"),
    **dict.fromkeys(("tl", "₺"), "TRY"),
    **dict.fromkeys(("руб", "руб.", "₽"), "RUB"),  # noqa: RUF001
    **dict.fromkeys(("a$", "au$", "$a"), "AUD"),
    **dict.fromkeys(("c$", "ca$"), "CAD"),
    "£": "GBP",
    "us$": "USD",
    "nz$": "NZD",
    "s$": "SGD",
    "₹": "INR",
    "rmb": "CNY",
    "ft": "HUF",
    "lei": "RON",
    "грн": "UAH",
    "лв.": "BGN",
    "r$": "BRL",
    "zł": "PLN",
    "kč": "CZK",
}
_HUNDREDTHS = {
    **dict.fromkeys(("c", "ct", "cts", "cent", "cents", "¢", "öre", "øre", "ore", "snt"), None),
    **dict.fromkeys(("centime", "centimes", "centavos"), None),
    **dict.fromkeys(("p", "pence"), "GBP"),
    **dict.fromkeys(("rp", "rappen"), "CHF"),
    "paise": "INR",
}
# Any three capitals pass in `--unit`. In a header they might as well be "LMP" or "AVG".
_CURRENCIES = (
    "aed ars aud bam bgn brl cad chf clp cny cop czk dkk eur gbp hkd huf idr ils inr isk jpy krw "
    "mkd mxn myr nok nzd php pln ron rsd rub sar sek sgd thb try twd uah usd vnd zar"
)


def _any_of(names: list[str]) -> str:
    return "|".join(re.escape(name) for name in sorted(filter(None, names), key=len, reverse=True))


_MONEY = _any_of([*_CURRENCY_NAMES, *_CURRENCIES.split()])
_CENT = _any_of(list(_HUNDREDTHS))
_START, _END = r"(?<![^\W_])", r"(?![^\W_])"
_PER = r"[ _]?(?:/|per|pro|je|por|par)?[ _]?"
_ENERGY = rf"(?P<energy>[kmg]?wh){_END}"
_CARBON = re.compile(
    rf"{_START}(?P<mass>g|kg|t|lbs?)[ _]?(?:co2[ _-]?(?:eq?)?\.?)?{_PER}{_ENERGY}", re.I
)
_PRICE = re.compile(
    rf"(?:{_START}|(?=[€$£¢¥₩₹₺円元원]))(?:(?P<money>{_MONEY})[ _-]?(?P<cent>{_CENT})?"
    rf"|(?P<bare_cent>{_CENT})\.?[ _]?(?P<cent_of>{_MONEY})?){_PER}{_ENERGY}",
    re.I,
)
# Not after just any word: "mills per kWh" is not per kWh.
_BARE_PRICE = re.compile(
    rf"(?:^|(?<=[(\[])|(?<=price)|(?<=prices)|(?<=cost))[ _]?(?:/|per)[ _]?{_ENERGY}", re.I
)
_FACTOR = re.compile(
    rf"{_START}(?:100+|0[.,]0*1|1/10+|thousand|tenths?(?: of)?|mio|[km](?=$))\.? ?$", re.I
)
_TEMPERATURE = re.compile(
    rf"(?:(?:°|º|˚|{_START}deg(?:rees?)?)[ _.]?(?P<a>[cfk]){_END}"
    rf"|{_START}(?:deg(?:rees?)?[ _])?(?P<b>celsius|fahrenheit|kelvin){_END}"
    r"|(?<=[(\[])(?P<c>[cfk])(?=[)\]])|(?:(?<=temp)|(?<=temperature))[ _]?(?P<d>[cfk])$)",
    re.I,
)


_HOURS = r"(?:att)?[ ·*./-]?(?:h|hrs?|hours?|stunde|heure|ч|год)(?![a-z])"
_SPELLED_OUT = {
    "MWh": re.compile(rf"(?<![a-z])(?:mw|mega ?w|мвт){_HOURS}", re.I),
    "kWh": re.compile(rf"(?<![a-z])(?:kw|kilo ?w|квт){_HOURS}|千瓦时", re.I),
}


def _price(match: re.Match[str]) -> Unit:
    found = {name: (text or "").lower() for name, text in match.groupdict().items()}
    money = found.get("money") or found.get("cent_of", "")
    cent = found.get("cent") or found.get("bare_cent", "")
    currency = _CURRENCY_NAMES.get(money, money.upper()) or _HUNDREDTHS.get(cent)
    return Unit(Quantity.PRICE, _KWH[found["energy"]] * (100 if cent else 1), currency=currency)


def split_unit(header: str) -> tuple[str, Unit | None]:
    """The header without its unit, and the unit: `Price [€/MWh]` gives `Price` and EUR/MWh."""
    text = " ".join(unicodedata.normalize("NFKC", header[:500].replace("º", "°")).split())
    if " " not in text and "Per" in text:  # as in DollarsPerMegawattHour
        text = re.sub(r"(?<=[a-z])(?=[A-Z](?!h))|(?<=[A-Z]{3})(?=Per)|(?<=Per)(?=k)", " ", text)
    for short, spellings in _SPELLED_OUT.items():
        text = spellings.sub(short, text)
    text = re.sub(r"[ ·]([kM]Wh)\^?[-−]1", r"/\1", text)
    text = re.sub(r"/ ?\(([kM]Wh)\)", r"/\1", text)
    plain = text.translate({0x130: "I", 0x131: "i"})  # the Turkish i's match "i" in any case
    if match := _CARBON.search(plain):
        grams = _GRAMS[match["mass"].lower()]
        unit = Unit(Quantity.CARBON, _KWH[match["energy"].lower()] / grams)
    elif match := _PRICE.search(plain) or _BARE_PRICE.search(plain):
        unit = _price(match)
    elif match := _TEMPERATURE.search(plain):
        unit = _DEGREES[match[match.lastgroup or 0][0].lower()]
    else:
        return header, None
    if _FACTOR.search(plain[: match.start()]):  # as in "0.1 °C" and "k€/MWh"
        return header, None
    rest = re.sub(r"[(\[]\s*(?:in)?\s*[)\]]", "", text[: match.start()] + text[match.end() :])
    return " ".join(rest.split()).strip("_,"), unit


def parse_unit(text: str) -> Unit:
    """A unit on its own, such as `EUR/MWh`, `ct/kWh`, `°F` or `g/kWh`. Raises ValueError."""
    rest, unit = split_unit(f"({text.strip()})")
    if unit is not None and not rest:
        return unit
    if match := re.fullmatch(r"([A-Z]{3}) ?/ ?([kKmM][wW][hH])", text.strip()):
        return Unit(Quantity.PRICE, _KWH[match[2].lower()], currency=match[1])
    raise ValueError("not a known unit; spell it like EUR/MWh, USD/kWh, EURct/kWh, C, F or g/kWh")


class NoRate(InputError):
    def __init__(self, currency: str, message: str) -> None:
        super().__init__(message)
        self.currency = currency


def exchange_rate(currency: str, target: str, rates: Mapping[str, float]) -> float:
    """What one unit of `currency` is worth in `target`. `rates` holds that by currency."""
    if currency == target:
        return 1.0
    if currency not in rates:
        raise NoRate(
            currency,
            f"prices in {currency} cannot be compared with {target} without a rate; set "
            f"[feeds] currency_rates = {currency}:RATE, where RATE is the {target} for one "
            f"{currency}, or set [model] currency = {currency}",
        )
    return rates[currency]
