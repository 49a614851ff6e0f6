const words = (text: string): ReadonlySet<string> => new Set(text.trim().split(/\s+/));

const AGGREGATES = words(`
  array_agg avg bit_and bit_or bool_and bool_or count distinct every group_concat json_agg json_arrayagg
  json_group_array json_group_object json_object_agg json_objectagg jsonb_agg jsonb_object_agg max min std stddev
  stddev_pop stddev_samp string_agg sum total var_pop var_samp variance
`);

const SCALARS = words(`
  char_length coalesce concat concat_ws greatest ifnull instr lcase least length lower ltrim now nullif replace reverse
  rtrim strpos trim ucase unaccent upper
  abs acos age array_append array_cat array_length array_position array_prepend array_remove array_to_string ascii asin
  atan atan2 btrim cardinality cbrt ceil ceiling char character_length chr convert_tz cos curdate current_date
  current_timestamp date date_add date_format date_part date_sub date_trunc datediff datetime day dayname dayofmonth
  dayofweek dayofyear decode degrees encode exp field find_in_set floor format from_unixtime gen_random_uuid hex hour if
  iif initcap isnull json json_array json_array_length json_build_array json_build_object json_contains json_extract
  json_extract_path json_extract_path_text json_insert json_length json_object json_remove json_replace json_set
  json_type json_typeof json_unquote json_valid json_value jsonb_array_length jsonb_build_array jsonb_build_object
  jsonb_extract_path jsonb_extract_path_text jsonb_insert jsonb_set jsonb_typeof julianday last_day left levenshtein ln
  locate log log10 log2 lpad make_date md5 minute mod month monthname octet_length phraseto_tsquery pi plainto_tsquery pow
  power printf quarter radians rand random regexp_replace repeat right round rpad second sha1 sha2 sha256 sign similarity
  sin soundex split_part sqrt str_to_date strftime string_to_array substr substring substring_index tan time timestamp
  timezone to_char to_date to_json to_jsonb to_number to_timestamp to_tsquery to_tsvector translate trunc truncate
  ts_headline ts_rank ts_rank_cd typeof unix_timestamp unixepoch unnest utc_timestamp uuid uuid_generate_v4
  websearch_to_tsquery week weekday word_similarity year yearweek
`);

const SPATIAL =
  /^st_(area|as\w+|buffer|centroid|contains|covers|distance\w*|dwithin|geo[gm]from\w+|intersects|length|make\w+|point|setsrid|transform|within|[xy])$/;

/** Only functions that read nothing but their arguments are known. Any other could read a table, or be raw SQL. */
export function functionKind(name: unknown): 'aggregate' | 'scalar' | undefined {
  if (typeof name !== 'string') return undefined;
  const lower = name.toLowerCase();
  if (AGGREGATES.has(lower)) return 'aggregate';
  return SCALARS.has(lower) || SPATIAL.test(lower) ? 'scalar' : undefined;
}
