-- A lake's tables for Athena. Put your lake in place of s3://YOUR-LAKE, and run each statement.
-- After each run of cpd, MSCK REPAIR TABLE finds the new folders of a partitioned table.
-- `row` is a reserved word: it takes backticks here, and double quotes in a query.

CREATE EXTERNAL TABLE runs (
  `run_id` string, `finished_at` timestamp, `name` string, `method` string, `first_year` bigint,
  `last_year` bigint, `pixel_hectares` double, `alpha` map<string,double>, `iterations` bigint,
  `record` string
)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/runs/';

CREATE EXTERNAL TABLE changes (
  `row` int, `col` int, `lon` double, `lat` double, `point_id` string, `status` string,
  `change_year` int, `recovery_year` int, `to_class` string, `p_change` float, `p_never` float,
  `fraction` float, `fraction_sd` float, `class_by_year` array<string>, `provisional` boolean,
  `observed_years` int, `observed_cells` int, `last_observed_year` int, `settled_class` string,
  `losses` int, `first_loss_year` int,
  `geometry` binary
) PARTITIONED BY (`run_id` string, `tile` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/changes/';

CREATE EXTERNAL TABLE events (
  `row` int, `col` int, `lon` double, `lat` double, `point_id` string, `kind` string, `year` int,
  `first_year` int, `last_year` int, `probability` float, `size` float, `size_sd` float,
  `whole` boolean, `further` boolean, `main` boolean, `recovery_year` int, `to_class` string,
  `settled_class` string, `provisional` boolean, `first_seen` date, `last_intact` date,
  `confirmed` date,
  `geometry` binary
) PARTITIONED BY (`run_id` string, `tile` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/events/';

CREATE EXTERNAL TABLE alerts (
  `row` int, `col` int, `lon` double, `lat` double, `point_id` string, `status` string,
  `first_seen` date, `last_intact` date, `confirmed` date, `probability` float, `size` float,
  `size_sd` float,
  `geometry` binary
) PARTITIONED BY (`run_id` string, `tile` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/alerts/';

CREATE EXTERNAL TABLE new_alerts (
  `tile` string, `row` int, `col` int, `lon` double, `lat` double, `point_id` string,
  `first_seen` date, `last_intact` date, `confirmed` date, `probability` float, `size` float,
  `size_sd` float,
  `geometry` binary, `patch_id` string
) PARTITIONED BY (`run_id` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/new_alerts/';

CREATE EXTERNAL TABLE patches (
  `patch_id` string, `year` int, `hectares` double, `pixels` int, `last_intact` date,
  `first_seen` date, `confirmed` date, `probability` float, `size` float, `provisional` boolean,
  `status` string, `to_class` string, `settled_class` string, `recovery_year` int,
  `burnt` boolean, `burnt_share` float, `lon` double, `lat` double, `geometry` binary
) PARTITIONED BY (`run_id` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/patches/';

CREATE EXTERNAL TABLE trajectories (
  `row` int, `col` int, `point_id` string, `year` int, `p_loss` float, `cover` float,
  `cover_sd` float, `observed` boolean
) PARTITIONED BY (`run_id` string, `tile` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/trajectories/';

CREATE EXTERNAL TABLE posteriors (
  `row` int, `col` int, `point_id` string, `p_change_year` map<int,float>,
  `p_recovery_year` map<int,float>, `p_class` map<string,float>
) PARTITIONED BY (`run_id` string, `tile` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/posteriors/';

CREATE EXTERNAL TABLE new_changes (
  `row` int, `col` int, `lon` double, `lat` double, `point_id` string, `status` string,
  `change_year` int, `recovery_year` int, `to_class` string, `p_change` float, `fraction` float,
  `provisional` boolean,
  `geometry` binary
) PARTITIONED BY (`run_id` string, `tile` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/new_changes/';

CREATE EXTERNAL TABLE revised_changes (
  `row` int, `col` int, `lon` double, `lat` double, `point_id` string, `status` string,
  `change_year` int, `recovery_year` int, `to_class` string, `p_change` float, `fraction` float,
  `provisional` boolean,
  `geometry` binary
) PARTITIONED BY (`run_id` string, `tile` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/revised_changes/';

CREATE EXTERNAL TABLE accuracy (
  `row` int, `col` int, `lon` double, `lat` double, `point_id` string, `producers_accuracy` float,
  `users_accuracy` float, `overall_accuracy` float, `concordance` float, `reference_year` int,
  `reference_fractions` array<float>,
  `geometry` binary
) PARTITIONED BY (`run_id` string, `tile` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/accuracy/';

CREATE EXTERNAL TABLE areas (
  `measure` string, `year` int, `to_class` string, `pixels` double, `hectares` double
) PARTITIONED BY (`run_id` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/areas/';

CREATE EXTERNAL TABLE zone_areas (
  `measure` string, `year` int, `to_class` string, `pixels` double, `hectares` double,
  `zone` string
) PARTITIONED BY (`run_id` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/zone_areas/';

CREATE EXTERNAL TABLE scores (
  `score` string, `value` double, `among` double, `meaning` string
) PARTITIONED BY (`run_id` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/scores/';

CREATE EXTERNAL TABLE estimates (
  `status` string, `mapped_hectares` double, `hectares` double, `hectares_margin` double,
  `users_accuracy` double, `users_margin` double, `producers_accuracy` double,
  `producers_margin` double
) PARTITIONED BY (`run_id` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/estimates/';

CREATE EXTERNAL TABLE loss_estimates (
  `zone` string, `period` string, `year` int, `mapped_hectares` double, `hectares` double,
  `hectares_low` double, `hectares_high` double, `sampled_losses` int
) PARTITIONED BY (`run_id` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/loss_estimates/';

CREATE EXTERNAL TABLE inputs (
  `tile` string, `year` int, `version` string, `days` array<int>, `files` array<string>
) PARTITIONED BY (`run_id` string)
STORED AS PARQUET LOCATION 's3://YOUR-LAKE/inputs/';
