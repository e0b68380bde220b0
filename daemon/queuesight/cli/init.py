from pathlib import Path
from typing import Annotated

import typer

from queuesight.cli.output import note, remark
from queuesight.common.errors import InputError, RunError

PASSWORD_VARIABLE = "PROMETHEUS_PASSWORD"
TIMEOUT = 120.0  # seconds; these queries read a whole cluster


def init(
    prometheus: Annotated[str, typer.Option(metavar="URL", help="Prometheus, with any path prefix.")],
    metric: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Use only this histogram or summary; repeatable.")
    ] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL,…", help="The labels that tell services apart; the last names them."),
    ] = None,
    token_file: Annotated[Path | None, typer.Option(help="A file with a bearer token.")] = None,
    token_env: Annotated[str | None, typer.Option(help="An environment variable with one.")] = None,
    header: Annotated[
        list[str] | None, typer.Option(metavar="NAME:VALUE", help="Such as X-Scope-OrgID:team; repeatable.")
    ] = None,
    ca_file: Annotated[Path | None, typer.Option(help="The certificate of a private CA.")] = None,
) -> None:
    """Print a configuration made from the metrics in a Prometheus."""
    import asyncio

    from pydantic import ValidationError

    from queuesight.discovery.draft import draft
    from queuesight.discovery.remarks import Remarks, printable
    from queuesight.discovery.survey import Survey, Wishes, survey
    from queuesight.sources.prometheus.client import connect
    from queuesight.sources.settings import PrometheusSettings

    headers = {name.strip(): value.strip() for name, _, value in (text.partition(":") for text in header or ())}
    if not all(headers.values()):
        raise InputError("--header takes NAME:VALUE")
    files = {key: str(path.resolve()) for key, path in (("token_file", token_file), ("ca_file", ca_file)) if path}
    source = {key: value for key, value in (files | {"token_env": token_env, "headers": headers}).items() if value}
    try:
        settings = PrometheusSettings.model_validate(
            {"url": prometheus if "://" in prometheus else f"http://{prometheus}", "timeout": TIMEOUT, **source}
        )
    except ValidationError as error:
        raise InputError(f"--prometheus: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None

    labels = [label.strip() for text in by or () for label in text.split(",")]
    wishes, remarks = Wishes(metric or (), labels), Remarks()

    async def look() -> Survey:
        async with connect(settings, remark) as client:
            return await survey(client, wishes, remarks, note)

    found = asyncio.run(look())
    joins = (f"{found.tiers[c.caller].name} calls {found.tiers[c.callee].name}, {c.evidence}" for c in found.calls)
    for line in (*(tier.in_words() for tier in found.tiers), *joins, *remarks.lines()):
        note(printable(line))
    if not found.tiers:
        raise RunError(
            f"found no service to track at {settings.address}. It takes a histogram or summary of request durations, "
            "such as http_server_requests_seconds_count and _sum, with recent samples. Name one with --metric"
        )
    if credentials := settings.credentials():
        source |= {"username": credentials[0], "password_env": PASSWORD_VARIABLE}
        note(f"the password is not written out; put it in the environment as {PASSWORD_VARIABLE}")
    print(draft(found, {"url": settings.address, **source}), end="")
    count = sum(tier.members for tier in found.tiers)
    note(f"services found: {count}. Save this as queuesight.yaml, then run: queuesight check queuesight.yaml")
