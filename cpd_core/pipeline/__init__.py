"""The steps of a run: plan, ingest, train, detect, decide, publish. None knows Prefect."""
