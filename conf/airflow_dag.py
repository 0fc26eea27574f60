"""An hourly update for Airflow 3. The worker needs `typicality` on its PATH."""

from datetime import datetime, timedelta

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

with DAG("typicality", schedule="@hourly", start_date=datetime(2026, 1, 1), catchup=False, max_active_runs=1):
    update = BashOperator(
        task_id="update",
        # Status 3 means that the work is done but a batch is held back. A retry would not mend that,
        # so it is passed on as the last line of output, which Airflow keeps.
        bash_command='typicality update --config "$JOB_FILE" --check; status=$?; echo $status; [[ $status = [03] ]]',
        env={"JOB_FILE": "{{ var.value.get('typicality_job', '/opt/typicality/conf/nightly.toml') }}"},
        append_env=True,
        retries=3,
        retry_delay=timedelta(minutes=5),
    )
    update >> BashOperator(task_id="alert", bash_command="test {{ ti.xcom_pull(task_ids='update') }} = 0", retries=0)
