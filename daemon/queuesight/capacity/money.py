"""Cores as money, in whatever currency the price is in."""

MONTH = 730  # hours


def monthly(cores: float, price: float) -> float:
    return round(cores * price * MONTH, 2)


def monthly_in_words(cores: float, price: float | None) -> str:
    return f", or {monthly(cores, price):,.2f} a month at your price" if price else ""
