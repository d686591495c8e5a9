#!/usr/bin/env bash
# submit.sh DATA OUT [flags of distcptd sweep]: run a sweep as a job on a running Ray cluster.
#
# RAY_API_SERVER_ADDRESS is the head's dashboard, by default a tunnel to it. The token comes from
# RAY_AUTH_TOKEN or ~/.ray/auth_token. The nodes reach the bucket by their own credentials: Ray
# records a job's command line, so put no secret on it. The same command again resumes.
set -euo pipefail
data=${1:?usage: submit.sh DATA OUT [flags]} out=${2:?usage: submit.sh DATA OUT [flags]}
shift 2
export RAY_AUTH_MODE=token RAY_API_SERVER_ADDRESS=${RAY_API_SERVER_ADDRESS:-http://127.0.0.1:8265}

exec ray job submit -- distcptd sweep "$data" --out "$out" --checkpoint "${out%/}/sweep.checkpoint" \
  --backend ray --wait 900 "$@"
