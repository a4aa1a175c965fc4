# A Debian VM with SpaceNet installed. The checkout is shared at /vagrant.
#
#   SPACENET_BOX        the box's name (default bento/debian-12)
#   SPACENET_BOX_URL    where to fetch it, if not from the public registry
#   SPACENET_CPUS       default 2
#   SPACENET_MEMORY_MB  default 4096; OSPF on all 907 satellites needs 12288

cpus = Integer(ENV.fetch("SPACENET_CPUS", "2"))
memory_mb = Integer(ENV.fetch("SPACENET_MEMORY_MB", "4096"))

Vagrant.configure("2") do |config|
  config.vm.box = ENV.fetch("SPACENET_BOX", "bento/debian-12")
  config.vm.box_url = ENV["SPACENET_BOX_URL"] if ENV["SPACENET_BOX_URL"]
  config.vm.hostname = "spacenet"

  %w[virtualbox libvirt].each do |name|
    config.vm.provider name do |provider|
      provider.cpus = cpus
      provider.memory = memory_mb
    end
  end

  # The virtualenv stays on the VM's own disk: shared folders are slow and may not hold symbolic links.
  config.vm.provision "shell", inline: <<~SHELL
    export SPACENET_VENV=/opt/spacenet
    grep -q SPACENET_VENV /etc/environment || echo "SPACENET_VENV=$SPACENET_VENV" >>/etc/environment
    bash /vagrant/scripts/install
  SHELL
end
