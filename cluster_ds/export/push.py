"""`push=OWNER/NAME`: uploads an exported folder to the Hugging Face Hub."""

import glob
import shlex
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath

from huggingface_hub import HfApi, get_token
from huggingface_hub.errors import HfHubHTTPError, HFValidationError, RepositoryNotFoundError
from huggingface_hub.utils import validate_repo_id

from cluster_ds.console import log
from cluster_ds.errors import UserError, first_line

_WEIGHTS = ("*.safetensors", "pytorch_model*.bin", "adapter_model.bin", "*.gguf")
# What a loader of each format would read in place of the new files, or on top of them.
_READ_BY_LOADERS = {
    "gguf": ("*.gguf",),
    "transformers": (
        *("*.safetensors", "pytorch_model*.bin", "*.index.json", "adapter_*.json", "adapter_*.bin"),
        *("tokenizer.json", "tokenizer.model", "tekken.json", "vocab.json", "merges.txt"),
        *("added_tokens.json", "special_tokens_map.json", "generation_config.json"),
        *("chat_template.json", "chat_template.jinja", "additional_chat_templates/*.jinja"),
    ),
}
_LOG_IN = "Run `hf auth login` with a token that may write, or set HF_TOKEN to one."


@dataclass
class Repository:
    name: str
    private: bool
    files: list[str] = field(default_factory=list)  # as last seen on the hub

    def check(self) -> None:
        """Raises if an upload is sure to fail. It changes nothing on the hub."""
        try:
            validate_repo_id(self.name)
            owner, _ = self.name.split("/")
        except (HFValidationError, ValueError):
            raise UserError(
                f"push={self.name} is not a repository's name. Write OWNER/NAME, with letters, "
                "digits, and single hyphens, underscores or dots between them."
            ) from None
        if not get_token():
            raise UserError(f"push={self.name} needs a login to the hub. {_LOG_IN}")
        try:
            owners = self._owners()
            exists = self._list_files()
        except UserError:
            raise
        except Exception as error:  # the client's errors share no base class
            raise UserError(
                f"push={self.name} cannot reach the hub: {_reason(error)}. Check the network, "
                "HF_ENDPOINT and HF_HUB_OFFLINE, or export without push."
            ) from None
        if not exists and owners and owner.lower() not in map(str.lower, owners):
            raise UserError(
                f"push={self.name} belongs to {owner}, but your login can create repositories "
                f"only for {', '.join(owners)}. Change the owner, or run `hf auth login`."
            )

    def upload(self, folder: Path, format: str) -> str:
        """Uploads the folder in place of any earlier model of its format. Returns the address."""
        api = HfApi()
        try:
            url = api.create_repo(self.name, private=self.private, exist_ok=True)
            self._list_files()  # someone may have created it, or opened it, during the export
            stale = self._stale_files(folder, format)
            api.upload_folder(
                repo_id=self.name,
                folder_path=folder,
                commit_message="Upload a model tuned with cluster_ds",
                delete_patterns=[glob.escape(name) for name in stale] or None,
            )
        except UserError as error:
            raise UserError(f"{error} Nothing was uploaded. The export is in {folder}.") from None
        except Exception as error:
            raise UserError(
                f"The upload to {self.name} failed: {_reason(error)}. The export is complete in "
                f"{folder}. To upload it again:\n  {self._retry_command(folder, format)}"
            ) from None
        self._report_old_files(folder, stale)
        return str(url)

    def _owners(self) -> list[str]:
        """Returns the user and their organisations, or nothing if the hub will not say."""
        try:
            user = HfApi().whoami()
        except HfHubHTTPError as error:
            if error.response.status_code in (401, 403):
                raise UserError(f"The hub refuses your token. {_LOG_IN}") from None
            if error.response.status_code in (404, 429):  # a mirror, or this call's strict limit
                return []
            raise
        if user.get("auth", {}).get("accessToken", {}).get("role") == "read":
            raise UserError(f"Your token for the hub may only read. {_LOG_IN}")
        return [user["name"], *(organisation["name"] for organisation in user.get("orgs", ()))]

    def _list_files(self) -> bool:
        """Notes the repository's files, and returns whether it exists with the visibility asked."""
        try:
            info = HfApi().model_info(self.name)
        except RepositoryNotFoundError:
            return False
        if self.private and not info.private:
            raise UserError(
                f"{self.name} exists and is public, so anyone could read the model. Set "
                "private=false to publish it, or choose another name."
            )
        if info.private and not self.private:
            raise UserError(
                f"You set private=false, but {self.name} exists and is private, and opening it "
                "would publish its history too. Make it public on the hub, or drop private=false."
            )
        self.files = [sibling.rfilename for sibling in info.siblings or ()]
        return True

    def _stale_files(self, folder: Path, format: str) -> list[str]:
        return [
            name
            for name in self.files
            if not (folder / name).exists()
            and any(PurePosixPath("/", name).match(f"/{p}") for p in _READ_BY_LOADERS[format])
        ]

    def _retry_command(self, folder: Path, format: str) -> str:
        command = ["hf", "upload", self.name, str(folder), "."]
        if self.private:
            command.append("--private")
        command += [f"--delete={glob.escape(name)}" for name in self._stale_files(folder, format)]
        return shlex.join(command)

    def _report_old_files(self, folder: Path, removed: list[str]) -> None:
        if removed:
            log.info(f"Removed an earlier model's {', '.join(removed)}. The history keeps them.")
        left = (name for name in self.files if name not in removed and not (folder / name).exists())
        if weights := [name for name in left if any(fnmatch(name, p) for p in _WEIGHTS)]:
            log.warning(
                f"{self.name} also holds {', '.join(weights)}, from an earlier upload. Replace or "
                "delete what is not of this model."
            )


def _reason(error: Exception) -> str:
    return (getattr(error, "server_message", None) or first_line(error)).strip().rstrip(".")
