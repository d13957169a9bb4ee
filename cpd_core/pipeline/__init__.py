"""The steps of a run, in order: plan, ingest, train, detect, publish. None knows Prefect."""
