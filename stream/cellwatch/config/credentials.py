"""TLS and a password: the keys that the tables of both brokers have."""

import ssl
from pathlib import Path
from typing import Self

from pydantic import SecretStr, model_validator

from cellwatch.errors import CellwatchError
from cellwatch.model.section import Section


class Credentials(Section):
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        if (self.password or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        if not self.tls and (self.ca_file or self.cert_file or self.key_file):
            raise ValueError("ca_file, cert_file and key_file need tls = true")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    def tls_context(self, table: str) -> ssl.SSLContext:
        """`table` is this table's name, for messages."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise CellwatchError(f"cannot use {table}.ca_file {self.ca_file}: {error}") from error
        if self.cert_file:
            try:
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise CellwatchError(
                    f"cannot use {table}.cert_file {self.cert_file} and its key, "
                    f"which must be unencrypted PEM: {error}"
                ) from error
        return context

    def secret(self, table: str) -> str | None:
        """The password itself. Never log it."""
        if self.password_file is None:
            return self.password.get_secret_value() if self.password else None
        try:
            return self.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
            raise CellwatchError(
                f"cannot read {table}.password_file {self.password_file}: {cause}"
            ) from None
