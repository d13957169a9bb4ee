"""The Prefect server that runs report to."""

from prefect.client.orchestration import get_client
from prefect.settings import get_current_settings

from cpd_core.files.urls import guarded


def require_server() -> str | None:
    """The configured server's address, once it answers. None means Prefect starts its own."""
    url = get_current_settings().api.url
    if url:
        with get_client(sync_client=True) as client:
            if client.api_healthcheck() is not None:
                raise ConnectionError(
                    f"No Prefect server answers at {guarded(url)}. Start it, or unset "
                    "PREFECT_API_URL."
                )
    return url
