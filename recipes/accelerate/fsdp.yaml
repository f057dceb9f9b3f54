# accelerate launch --config_file recipes/accelerate/fsdp.yaml recipes/vlphys_ubfc.py --data DIR --backbone BIG
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
num_machines: 1
num_processes: 4
mixed_precision: bf16
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP # the model names its towers' blocks
  fsdp_reshard_after_forward: true
  fsdp_state_dict_type: FULL_STATE_DICT
  fsdp_cpu_ram_efficient_loading: false # every process builds the model from the backbone
  fsdp_offload_params: false
