# Ray's VM launcher, with spot workers. From the repository's root:
#   python -m build --wheel
#   ray get-auth-token --generate >/dev/null
#   RAY_AUTH_MODE=token ray up deploy/cluster-aws.yaml
# Set the image and the instance profile, which must allow the bucket (and, for the head,
# starting workers). The token is copied from your machine, so no secret is in this file.
cluster_name: distcptd
max_workers: 8
idle_timeout_minutes: 10

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

available_node_types:
  head:
    resources: { CPU: 0 } # the head runs the driver, and holds no rows
    node_config:
      InstanceType: m7a.xlarge
      ImageId: your-ubuntu-24.04-image
      IamInstanceProfile: { Name: distcptd-head }
  shards:
    min_workers: 0
    max_workers: 8
    resources: { CPU: 8 }
    node_config:
      InstanceType: r7a.2xlarge
      ImageId: your-ubuntu-24.04-image
      IamInstanceProfile: { Name: distcptd-worker }
      InstanceMarketOptions: { MarketType: spot }
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: { VolumeSize: 200 } # rows beyond a worker's memory stream from here
head_node_type: head

file_mounts:
  ~/dist: ./dist
  ~/constraints.txt: ./deploy/constraints.txt
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands:
  - sudo apt-get update && sudo apt-get install --yes python3-venv
  - python3 -m venv ~/venv
  - ~/venv/bin/pip install --constraint ~/constraints.txt "$(ls ~/dist/*.whl)[s3]" "ray[default]" boto3
  - grep -q RAY_AUTH_MODE ~/.bashrc || echo 'export PATH=~/venv/bin:$PATH RAY_AUTH_MODE=token' >>~/.bashrc

head_start_ray_commands:
  - ~/venv/bin/ray stop
  - RAY_AUTH_MODE=token ~/venv/bin/ray start --head --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/venv/bin/ray stop
  - RAY_AUTH_MODE=token ~/venv/bin/ray start --address=$RAY_HEAD_IP:6379
