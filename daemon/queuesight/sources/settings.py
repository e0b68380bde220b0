"""The `sources` and `signals` sections of the configuration."""

import os
import re
import ssl
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import AfterValidator, Field, SecretStr, ValidationInfo, model_validator

from queuesight.common.errors import InputError, SettingError
from queuesight.common.settings import Duration, Label, PositiveDuration, Settings


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / os.path.expanduser(path)  # noqa: PTH111 (Path's own raises for an unknown user)


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]


class Signal(Settings):
    """Where an address gets its value. A bare string is the query."""

    query: str | None = None
    column: str | None = None
    scale: float = Field(1, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _from_query(cls, data: Any) -> Any:
        return {"query": data} if isinstance(data, str) else data


class ReleaseSettings(Settings):
    """Which versions of a tier are serving. A bare string is the label."""

    label: Label
    info: str | None = None  # a selector of series with that label, if those of the requests lack it

    @model_validator(mode="before")
    @classmethod
    def _from_label(cls, data: Any) -> Any:
        return {"label": data} if isinstance(data, str) else data


class Secrets(Settings):
    """A section with secrets, each of which may be written out, in a file, or in an environment variable."""

    def secret(self, key: str) -> str | None:
        """The setting `key`, or else what `key_file` or `key_env` names. Read anew each time, as secrets rotate."""
        inline, path, variable = getattr(self, key), getattr(self, f"{key}_file"), getattr(self, f"{key}_env")
        if path is not None:
            try:
                return str(path.read_text(encoding="utf-8-sig").strip())
            except (OSError, UnicodeError) as error:
                raise InputError(
                    f"can't read {key}_file {path}: {getattr(error, 'strerror', 'it is not text')}"
                ) from None
        if variable is not None:
            if variable not in os.environ:
                raise InputError(f"{key}_env names a variable that is not set")
            return os.environ[variable].strip()
        return None if inline is None else str(inline.get_secret_value())


class Server(Secrets):
    """What every source that is a server has. Its `url` may hold credentials, so only `address` is ever shown."""

    url: SecretStr
    username: str | None = None
    password: SecretStr | None = None
    password_file: ConfigPath | None = None
    password_env: str | None = None
    ca_file: ConfigPath | None = None
    cert_file: ConfigPath | None = None
    key_file: ConfigPath | None = None
    timeout: PositiveDuration = 10.0

    @property
    def parts(self) -> SplitResult:
        return urlsplit(self.url.get_secret_value())

    @property
    def address(self) -> str:
        parts = self.parts
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"

    def check_url(self, *schemes: str) -> None:
        try:
            parts = self.parts
            # An @ after the host means a password with an unescaped / or #, which would then show as the path.
            valid = parts.scheme in schemes and parts.hostname and parts.port != 0 and "@" not in "".join(parts[2:])
        except ValueError:
            valid = False
        if not valid:
            forms = " or ".join(f"{scheme}://HOST:PORT" for scheme in schemes)
            raise SettingError(("url",), f"expected {forms}, with any special character in a password percent-encoded")

    def credentials(self) -> tuple[str, str] | None:
        username = self.username or unquote(self.parts.username or "")
        return (username, self.secret("password") or unquote(self.parts.password or "")) if username else None

    def tls(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file)
        except OSError as error:
            raise InputError(f"can't load ca_file, cert_file or key_file: {error.strerror}") from None
        return context


class PrometheusSettings(Server):
    type: Literal["prometheus"] = "prometheus"
    backfill: Duration | None = None
    catch_up: Duration = 21_600.0
    lag: Duration | None = None
    token: SecretStr | None = None
    token_file: ConfigPath | None = None
    token_env: str | None = None
    headers: dict[Annotated[str, Field(pattern=r"^[\w-]+$")], SecretStr] = {}
    ignore_warnings: tuple[re.Pattern[str], ...] = ()

    @model_validator(mode="after")
    def _valid(self) -> Self:
        self.check_url("http", "https")
        if (self.token or self.token_file or self.token_env) and (self.username or self.parts.username):
            raise SettingError((), "use a token or a username, not both")
        return self


class MqttSettings(Server):
    type: Literal["mqtt"] = "mqtt"
    topic: str = Field("queuesight/#", pattern=r"^(([^/#+]*|\+)/)*([^/#+]*|\+|#)$", min_length=1)
    client_id: str | None = None

    @model_validator(mode="after")
    def _valid(self) -> Self:
        self.check_url("mqtt", "mqtts")
        return self


Source = Annotated[PrometheusSettings | MqttSettings, Field(discriminator="type")]
