-- Runs a raw RAM image on Cartesi Machine, and exits with the guest's code. With two more arguments, a
-- step limit and a stride as exponents, it collects a state hash after each stride up to that limit.
local ram = { length = 256 << 20, backing_store = { data_filename = arg[1] } }
local machine = require("cartesi").machine({ ram = ram }, { concurrency = { update_hash_tree = 2 } })
local limit = arg[2] and 1 << tonumber(arg[2]) or math.maxinteger
while machine:read_reg("iflags_H") == 0 and machine:read_reg("mcycle") < limit do
    if arg[2] then
        machine:collect_mcycle_root_hashes(limit, tonumber(arg[3]), machine:read_reg("mcycle") % (1 << tonumber(arg[3])))
    else
        machine:run(limit)
    end
end
os.exit(machine:read_reg("iflags_H") == 0 and 0 or machine:read_reg("htif_tohost_data") >> 1)
