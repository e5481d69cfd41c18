-- Runs a raw RAM image on Cartesi Machine, and exits with the guest's code.
local ram = { length = 256 << 20, backing_store = { data_filename = arg[1] } }
local machine = require("cartesi").machine({ ram = ram })
while machine:read_reg("iflags_H") == 0 do
    machine:run(math.maxinteger)
end
os.exit(machine:read_reg("htif_tohost_data") >> 1)
