"""The top level of the configuration. Each section's schema lives beside the code that it configures."""

import os
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import unquote

from pydantic import BeforeValidator, Field, SecretStr, ValidationInfo, field_validator, model_validator

from queuesight.common.errors import InputError, SettingError, quoted, unknown
from queuesight.common.settings import Name, PositiveDuration, Settings
from queuesight.monitor.service import Service, WindowLength
from queuesight.sources.records import Schema
from queuesight.sources.settings import ConfigPath, PrometheusSettings, Secrets, Source
from queuesight.sources.sink import Labels

MAX_SERVICES = 5_000
STALE_WINDOWS = 5
STATE_VARIABLE = "QUEUESIGHT_STATE"
NO_TOKEN = (
    "accepting a new baseline needs a token, so that not everyone who can see the page can silence an alert. "
    "Put a long random text in a file, name it in the configuration as `api: {token_file: FILE}`, "
    "and send the daemon SIGHUP"
)


def parse_listen(text: str) -> tuple[str, int]:
    """`HOST:PORT`. With no host it is loopback: listening to the network has to be asked for."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536):
        raise InputError(f"expected HOST:PORT, such as 127.0.0.1:9753, not {quoted(text)}")
    return host.strip("[]") or "127.0.0.1", int(port)


def _version(value: Any) -> Any:
    if str(value) != "1":
        raise ValueError(f"this release reads version 1, not {quoted(value)}")
    return value


class ApiSettings(Secrets):
    token: SecretStr | None = None
    token_file: ConfigPath | None = None
    token_env: str | None = None

    @property
    def has_token(self) -> bool:
        return bool(self.token or self.token_file or self.token_env)


class FleetSettings(Settings):
    max_members: int = Field(5_000, ge=1, le=100_000)
    expire_after: PositiveDuration = 3600.0


class Config(Settings):
    version: Annotated[int, BeforeValidator(_version)]
    listen: str = "127.0.0.1:9753"
    state: ConfigPath | None = Field(Path("state"), validate_default=True)
    window: WindowLength = 30.0
    stale_after: PositiveDuration | None = None
    history: int = Field(360, ge=1, le=10_000)
    api: ApiSettings = ApiSettings()
    fleet: FleetSettings = FleetSettings()
    sources: dict[Name, Source] = {}
    services: dict[Name, Service] = Field(min_length=1, max_length=MAX_SERVICES)

    def window_of(self, name: str) -> float:
        return self.services[name].window or self.window

    def stale_limit(self, name: str) -> float:
        return self.stale_after or max(STALE_WINDOWS * self.window_of(name), 15.0)

    def source_of(self, name: str) -> str | None:
        """A service that names no source uses the only one."""
        return self.services[name].source or (next(iter(self.sources)) if len(self.sources) == 1 else None)

    def schema_of(self, name: str) -> Schema:
        service = self.services[name]
        routes = {name: entry.routes for task in service.model.tasks.values() for name, entry in task.entries.items()}
        return Schema(
            service.network,
            service.signals,
            self.window_of(name),
            service.each,
            service.objectives,
            routes,
            service.releases,
        )

    def pick(self, name: str | None) -> str:
        """The service that `--service` means."""
        if name is None and len(self.services) > 1:
            raise InputError(
                f"there are several services; pick one with --service: {', '.join(list(self.services)[:20])}"
            )
        if name is not None and name not in self.services:
            raise InputError(unknown("service", name, self.services))
        return name or next(iter(self.services))

    def service_of(self, name: str | None) -> str:
        """Likewise, where it may name a member of a fleet, as FLEET/VALUE/VALUE."""
        fleet = (name or "").partition("/")[0]
        is_member = name not in self.services and fleet in self.services and self.services[fleet].each
        return fleet if is_member else self.pick(name)

    def pick_member(self, name: str | None) -> tuple[str, Labels]:
        service = self.service_of(name)
        labels, each = (name or "").removeprefix(service).split("/")[1:], self.services[service].each
        if len(labels) != len(each):
            form = "/".join([service, *(label.upper() for label in each)])
            raise InputError(f"{service!r} is a fleet; name one of its members, as --service {form}")
        return service, tuple(map(unquote, labels))

    def prometheus_of(self, name: str, purpose: str) -> PrometheusSettings:
        settings = self.sources.get(self.source_of(name) or "")
        if not isinstance(settings, PrometheusSettings) or not any(
            s.query for s in self.services[name].signals.values()
        ):
            raise InputError(f"{purpose}, {name!r} needs a Prometheus `source` and `signals`")
        return settings

    def check_secrets(self) -> None:
        """Fail now on a token, password or certificate that can't be read."""
        self.api.secret("token")
        for name, source in self.sources.items():
            try:
                source.credentials()
                if isinstance(source, PrometheusSettings):
                    source.secret("token")
                if source.ca_file or source.cert_file:
                    source.tls()
            except InputError as error:
                raise InputError(f"sources.{name}: {error}") from None

    @model_validator(mode="before")
    @classmethod
    def _state_from_environment(cls, data: Any, info: ValidationInfo) -> Any:
        """A deployment knows where its volume is. State that is already beside the configuration stays in use."""
        folder, beside = os.environ.get(STATE_VARIABLE), (info.context or {}).get("folder", Path()) / "state"
        if folder and isinstance(data, dict) and not any(beside.glob("**/*.db")):
            return {"state": Path(folder).absolute()} | data
        return data

    @field_validator("listen")
    @classmethod
    def _listenable(cls, listen: str) -> str:
        parse_listen(listen)
        return listen

    @model_validator(mode="after")
    def _sources_exist(self) -> Self:
        for name, service in self.services.items():
            if service.source is not None and service.source not in self.sources:
                raise SettingError(("services", name, "source"), unknown("source", service.source, self.sources))
        return self


class RunnableConfig(Config):
    """What the daemon needs beyond what files do."""

    @model_validator(mode="after")
    def _every_service_is_fed(self) -> Self:
        for name, service in self.services.items():
            source = self.source_of(name)
            if source is None:
                choices = f"one of {', '.join(self.sources)}" if self.sources else "one that you add under `sources`"
                raise SettingError(("services", name), f"the daemon needs a `source` for this service: {choices}")
            if not isinstance(self.sources[source], PrometheusSettings):
                continue
            if not any(signal.query for signal in service.signals.values()):
                raise SettingError(
                    ("services", name), "a service that reads from Prometheus needs `signals` with queries"
                )
            for address, signal in service.signals.items():
                if not signal.query and not signal.column:
                    raise SettingError(("services", name, "signals", address), "the query is missing")
        return self
