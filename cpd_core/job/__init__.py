"""The job: one model is the file, the flow parameter and the form in Prefect's UI."""
