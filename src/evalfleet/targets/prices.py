"""What tokens cost. Prices are looked up once a run; a call then costs four multiplications."""

from typing import Any

from evalfleet.job import Price
from evalfleet.targets.providers import PROVIDERS, Endpoint

_FIELDS = {
    "input": "input_mtok",
    "output": "output_mtok",
    "cached_input": "cache_read_mtok",
    "cache_write": "cache_write_mtok",
}


def look_up(endpoint: Endpoint) -> list[Price]:
    """The model's prices in rising `above_tokens`, or none where they are unknown."""
    if price := endpoint.settings.prices.get(endpoint.model):
        return [price]
    if endpoint.is_local:
        return [Price(input=0, output=0)]
    price_list, model = endpoint.provider.price_list, endpoint.model
    if endpoint.provider_name == "litellm":
        vendor, _, model = model.partition("/")
        price_list = PROVIDERS[vendor].price_list if vendor in PROVIDERS else vendor
    return _published(price_list, model) if price_list and model else []


def _published(price_list: str, model: str) -> list[Price]:
    from genai_prices import Usage, calc_price

    try:
        found = calc_price(Usage(input_tokens=1, output_tokens=1), model, provider_id=price_list)
    except LookupError:
        return []
    rates = {ours: getattr(found.model_price, theirs, None) for ours, theirs in _FIELDS.items()}
    if rates["input"] is None or rates["output"] is None:
        return []
    steps = {tier.start for rate in rates.values() for tier in getattr(rate, "tiers", [])}
    return [
        Price(
            above_tokens=step,
            **{name: _rate_above(rate, step) for name, rate in rates.items() if rate is not None},
        )
        for step in sorted({0, *steps})
    ]


def _rate_above(rate: Any, tokens: int) -> float:
    passed = [tier.price for tier in getattr(rate, "tiers", []) if tier.start <= tokens]
    return float(passed[-1] if passed else getattr(rate, "base", rate))


def cost(
    prices: list[Price], input_tokens: int, output_tokens: int, cached: int = 0, written: int = 0
) -> float | None:
    """Dollars for one call. `input_tokens` includes those read from and written to a cache."""
    if not prices:
        return None
    price = prices[0]
    for tier in prices[1:]:
        if input_tokens > tier.above_tokens:
            price = tier
    return (
        max(0, input_tokens - cached - written) * price.input
        + cached * (price.input if price.cached_input is None else price.cached_input)
        + written * (price.input if price.cache_write is None else price.cache_write)
        + output_tokens * price.output
    ) / 1e6
